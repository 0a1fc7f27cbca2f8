"""The figure in 2D: the controls on their regions, the state's mean and spread, and where its bounds bind."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from fegame.core.vectors import Profile
from fegame.pde.equations.model import Model
from fegame.pde.game import PDEGame, discretisation
from fegame.pde.statistics import Statistics
from fegame.pde.subcells import subcells
from fegame.plots.panels import Control, controls_of, finite, grid

_BACKGROUND = ListedColormap(["0.92"])


def draw(game: PDEGame, x: Profile, statistics: Statistics) -> Figure:
    parts = discretisation(game)
    plane, sheets = _Plane(parts.model), _without_overlaps(controls_of(game, x))
    random, bounded = parts.scenarios.count > 1, bool(np.isfinite(statistics.breaches.by_node).any())
    width, height = np.ptp(plane.points, axis=0)
    count = len(sheets) + 1 + random + bounded
    shape = float(np.clip(height / width, 0.25, 1.6))
    figure, panels = grid(count, most_columns=2 if count == 4 else 3, width=4.8, height=0.7 + 3.5 * shape)
    remaining = iter(panels)
    for controls in sheets:
        _draw_controls(next(remaining), plane, controls)
    plane.show(next(remaining), "Mean state" if random else "State", statistics.mean, "inferno")
    if random:
        plane.show(next(remaining), "Standard deviation of the state", statistics.std, "viridis")
    if bounded:
        _draw_margin(next(remaining), plane, statistics)
    return figure


class _Plane:
    """The mesh as triangles between the nodes."""

    def __init__(self, model: Model) -> None:
        self.points, pieces = model.coordinates, subcells(model.space)
        self.triangles = pieces if pieces.shape[2] == 3 else np.hstack([pieces[..., :3], pieces[..., [0, 2, 3]]])
        self.boundary = _outline(self.triangles)

    def show(self, axes: Axes, title: str, values: np.ndarray, colormap: str) -> None:
        colours = ScalarMappable(Normalize(*_span(values)), colormap)
        self.frame(axes, title, colours)
        known = np.isfinite(values)
        # A bound may hold on the boundary alone.
        if not known.all() and np.isin(np.flatnonzero(known), self.boundary).all():
            self.band(axes, self.boundary[known[self.boundary].all(axis=1)], values, colours)
        else:
            self.fill(axes, self.triangles, values, colours)

    def frame(self, axes: Axes, title: str, colours: ScalarMappable) -> None:
        self.fill(axes, self.triangles, np.zeros(len(self.points)), ScalarMappable(cmap=_BACKGROUND))
        self.trace(axes, self.boundary)
        axes.set(title=title, aspect="equal", frame_on=False)
        axes.margins(0.02)
        axes.tick_params(labelsize="small", color="0.6")
        bar = axes.figure.colorbar(colours, cax=axes.inset_axes((1.03, 0.02, 0.04, 0.96)))
        bar.ax.tick_params(labelsize="small")

    def fill(self, axes: Axes, triangles: np.ndarray, values: np.ndarray, colours: ScalarMappable) -> None:
        values, triangles = finite(values), triangles.reshape(-1, 3)
        if (known := triangles[np.isfinite(values[triangles]).all(axis=1)]).size:
            style: dict[str, Any] = {"cmap": colours.cmap, "norm": colours.norm, "rasterized": True}
            axes.tripcolor(
                Triangulation(self.points[:, 0], self.points[:, 1], known), values, shading="gouraud", **style
            )

    def band(self, axes: Axes, edges: np.ndarray, values: np.ndarray, colours: ScalarMappable) -> None:
        """Values on boundary edges, in a dark casing that keeps pale colours visible."""
        shades = colours.to_rgba(finite(values)[edges].mean(axis=1)).tolist()
        for width, colour in ((7, "0.2"), (5.6, shades)):
            lines = LineCollection(list(self.points[edges]), linewidths=width, colors=colour, capstyle="round")
            axes.add_collection(lines).set_clip_on(False)

    def trace(self, axes: Axes, edges: np.ndarray) -> None:
        axes.add_collection(LineCollection(list(self.points[edges]), colors="0.2", linewidths=0.7))


def _without_overlaps(controls: list[Control]) -> list[list[Control]]:
    """Controls share a panel if they are of one kind and hide nothing of each other."""
    sheets: list[list[Control]] = []
    for control in controls:
        for sheet in sheets:
            taken = np.concatenate([other.entities for other in sheet])
            if sheet[0].on_boundary == control.on_boundary and not np.isin(control.entities, taken).any():
                sheet.append(control)
                break
        else:
            sheets.append([control])
    return sheets


def _draw_controls(axes: Axes, plane: _Plane, controls: list[Control]) -> None:
    low, high = _span(np.concatenate([control.values[control.region.nodes] for control in controls]))
    if low < 0 < high:
        colours = ScalarMappable(Normalize(min(low, -high), max(high, -low)), "coolwarm")
    else:
        colours = ScalarMappable(Normalize(low, high), "YlOrRd" if high > 0 else "YlGnBu_r")
    kind = "Boundary control" if controls[0].on_boundary else "Control"
    plane.frame(axes, f"{kind}s" if len(controls) > 1 else f"{kind} {controls[0].symbol}", colours)
    for control in controls:
        if control.on_boundary:
            plane.band(axes, _edges_of(control, plane), control.values, colours)
        else:
            plane.fill(axes, plane.triangles[control.entities], control.values, colours)
            plane.trace(axes, _outline(plane.triangles[control.entities]))
        if len(controls) > 1:
            _label(axes, control.symbol, plane.points[control.region.nodes])


def _edges_of(control: Control, plane: _Plane) -> np.ndarray:
    """Two nodes share an entry of a boundary region's mass matrix if one of its facets joins them."""
    first, second = (control.region.nodes[ends].astype(np.int64) for ends in control.mass.nonzero())
    count = np.int64(len(plane.points))
    return plane.boundary[np.isin(plane.boundary[:, 0] * count + plane.boundary[:, 1], first * count + second)]


def _label(axes: Axes, text: str, points: np.ndarray) -> None:
    """At the point nearest to the centre, which itself may lie outside a bent region."""
    nearest = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
    axes.text(nearest[0], nearest[1], text, ha="center", va="center", bbox=box, zorder=4)


def _draw_margin(axes: Axes, plane: _Plane, statistics: Statistics) -> None:
    breaches = statistics.breaches.by_node
    plane.show(axes, "Worst sample's margin to the bounds", -breaches.max(axis=0), "Greens")
    violated = statistics.violation_frequency > 0
    lower, upper = (breaches >= -statistics.binding_gap) & ~violated
    marks = [(lower, "v", "tab:blue", "lower bound binds"), (upper, "^", "tab:red", "upper bound binds")]
    for nodes, marker, colour, label in [*marks, (violated, "x", "black", "breached")]:
        if nodes.any():
            axes.plot(*plane.points[nodes].T, marker, color=colour, markersize=3.5, markeredgewidth=0.6, label=label)
    if (lower | upper | violated).any():
        axes.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=1.8,
            ncols=3,
            frameon=False,
            fontsize="small",
            columnspacing=0.6,
            handletextpad=0,
        )


def _outline(triangles: np.ndarray) -> np.ndarray:
    """The edges that belong to one triangle only."""
    edges = np.sort(triangles[..., [(0, 1), (1, 2), (2, 0)]].reshape(-1, 2), axis=1)
    edges, counts = np.unique(edges, axis=0, return_counts=True)
    return edges[counts == 1]


def _span(values: np.ndarray) -> tuple[float, float]:
    """The limits of a colour scale, which does not magnify the rounding errors of a constant."""
    known = values[np.isfinite(finite(values))]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    padding = 0 if high - low > 1e-9 * abs(high) else 0.1 * abs(high) or 1
    return low - padding, high + padding
