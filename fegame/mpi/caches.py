"""Finds folders for caches. On a cluster, the installation and the home folder may both be read-only."""

import atexit
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import dolfinx.jit


def redirect_unwritable() -> None:
    """Move the default caches of FFCx and matplotlib, if they cannot be written. A user's own choices still win."""
    defaults = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS
    folder, description = defaults["cache_dir"]
    if not is_writable(Path(folder)):
        defaults["cache_dir"] = (_temporary_root() / "fenics", description)
    # matplotlib would cope, but with warnings, and would index the fonts again on each run.
    if not os.environ.get("MPLCONFIGDIR") and not is_writable(user_folder("XDG_CONFIG_HOME", ".config") / "matplotlib"):
        os.environ["MPLCONFIGDIR"] = str(_temporary_root() / "matplotlib")


def first_writable(name: str, *parents: Path) -> Path:
    """The folder `name` in the first of the parents that allows it, or else among the temporary files."""
    return next((parent / name for parent in parents if is_writable(parent / name)), None) or _temporary_root() / name


def user_folder(variable: str, default: str) -> Path:
    # Unlike Path.home, this does not raise for a user without a home, as in a container.
    return Path(os.environ.get(variable) or os.path.expanduser(f"~/{default}"))  # noqa: PTH111


def is_writable(folder: Path) -> bool:
    """Tries it, since permissions say nothing of a full quota."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"probe")
    except OSError:
        return False
    return True


@cache
def _temporary_root() -> Path:
    """One folder for all runs of a user. Code is loaded from it, so nobody else may be able to write there."""
    folder = Path(tempfile.gettempdir(), f"fegame-cache-{os.getuid()}")
    with suppress(FileExistsError):
        folder.mkdir(mode=stat.S_IRWXU)
    found = folder.lstat()
    open_to_others = found.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not open_to_others:
        return folder
    private = tempfile.mkdtemp(prefix="fegame-cache-")
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    return Path(private)
