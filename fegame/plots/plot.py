"""A result as a figure. Nothing here touches pyplot, so there is no display and no global state."""

from os import PathLike
from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from fegame.core import checks
from fegame.core.game import Game
from fegame.errors import InputError
from fegame.mpi import runtime
from fegame.mpi.files import write_on_root
from fegame.pde.game import PDEGame
from fegame.pde.statistics import state_statistics
from fegame.plots import curves, maps
from fegame.run.result import Result


def can_plot(game: Game) -> bool:
    return isinstance(game, PDEGame) and game._model.space.mesh.topology.dim == game._model.space.mesh.geometry.dim < 3


def plot(result: Result, path: str | PathLike[str] | None) -> Figure:
    game, file = result._game, None if path is None else _checked_file(path)
    if not isinstance(game, PDEGame):
        raise InputError("plot needs a PDEGame; this game has no mesh, and its arrays are in result.strategies")
    if not can_plot(game):
        raise InputError('plot draws intervals and plane meshes; open result.export("fields.xdmf") in ParaView instead')
    x = result._record.point.strategies
    with runtime.one_blas_thread():
        statistics = state_statistics(game, x)
        figure = (curves if game._model.space.mesh.topology.dim == 1 else maps).draw(game, x, statistics)
    if not result.converged:
        warning = f"NOT CONVERGED ({result.status}): {result.method}, KKT residual {result.kkt_residual:.1e}"
        figure.suptitle(warning, color="tab:red", fontweight="bold")
    if file is not None:
        write_on_root(game.comm, file, lambda file: figure.savefig(file, dpi=120))
    return figure


def _checked_file(path: str | PathLike[str]) -> Path:
    file = checks.path("path", path)
    if file.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"path must end in an image format such as .png, .pdf or .svg, not {file.name!r}")
    return file
