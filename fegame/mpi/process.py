"""What `import fegame` changes in the process. Each step acts only where something would otherwise go wrong."""

from fegame.mpi import caches, exits, hdf5


def set_up() -> None:
    hdf5.keep_copies_apart()
    caches.redirect_unwritable()
    exits.end_quietly_on_closed_output()
    exits.abort_on_uncaught_errors()
