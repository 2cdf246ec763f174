"""The map of the feeder."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from common.kernels import Array
from common.units import clock
from gridseek.plotting import GREEN, GREY, INK, ORANGE, RED, legend, new_figure, plain, style
from gridseek.report.digest import MOST_BUSES, Digest


def feeder(digest: Digest) -> Figure:
    layout, grid, figure = digest.layout, digest.scenario.grid, new_figure(6.0)
    xy, volts = np.array(layout["xy"], float), digest.worst_pu
    solved = np.isfinite(digest.worst_s)
    axes = style(figure.add_subplot(), f"Feeder at {clock(digest.worst_s)}" if solved else "Feeder")
    axes.set_axis_off()
    axes.margins(0.05, 0.07)
    size = float(np.clip(4000 / len(xy), 7, 80))
    for closed, dashes, label in ((True, "solid", ""), (False, "dashed", "open at the start")):
        if ends := [xy[[a, b]] for a, b, state in layout["branches"] if state == closed]:
            width = 0.5 + size / 100
            axes.add_collection(
                LineCollection(ends, colors=GREY, linewidths=width, linestyles=dashes, label=label, zorder=1)
            )
    _mark(axes, xy[layout["head"]], "s", 280, INK, "head")
    for kind, marker, scale, colour, label in (
        ("battery", "s", 4.6, GREEN, "battery"),
        ("pv", "o", 3, ORANGE, "PV"),
    ):
        at = [layout["ders"][der.name] for der in digest.scenario.der if der.kind == kind]
        _mark(axes, xy[at], marker, scale * size, colour, label)
    live = np.isfinite(volts)
    if live.any():
        colours = colormaps["viridis"].with_extremes(under=RED, over="#c2188b")
        dots = axes.scatter(
            *xy[live].T,
            s=size,
            c=volts[live],
            cmap=colours,
            norm=Normalize(grid.v_min_pu, grid.v_max_pu),
            lw=0,
        )
        bar = figure.colorbar(dots, ax=axes, extend="both", shrink=0.7, aspect=28, pad=0.01)
        bar.set_label("voltage between its limits (pu)", fontsize=9.5, color=INK)
        bar.ax.tick_params(labelsize=8.5)
    if not live.all():
        label = "de-energised" if solved else "no voltage recorded"
        axes.scatter(*xy[~live].T, s=size, color="white", edgecolors=GREY, label=label)
    if len(xy) <= MOST_BUSES:
        for name, (x, y) in zip(layout["buses"], xy, strict=True):
            text = axes.annotate(
                plain(name, 14), (x, y), (9, 9), textcoords="offset points", size=8, color=INK
            )
            text.set_in_layout(False)
    legend(axes, markerscale=0.6 if size > 40 else 1.0)
    return figure


def _mark(axes: Axes, xy: Array, marker: str, size: float, colour: str, label: str) -> None:
    if len(xy):
        width = min(1.8, 0.5 + size / 100)
        axes.scatter(
            *xy.T, s=size, marker=marker, facecolors="none", edgecolors=colour, lw=width, label=label
        )
