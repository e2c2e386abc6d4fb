"""A picture of the tracks' paths, beside their family trees."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Integer

from jaxbind.io.files import MARK, writing
from jaxbind.tasks.tracking.lineage import Lineage
from jaxbind.tasks.tracking.tracks import Tracks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STEPS = 40_000  # that are drawn; of a longer movie, the last
_MOST_TRACKS = 150  # in the trees, beyond the first family
_MOST_NUMBERED = 70
_COLOURS = 32


def _parent_rows(lineage: Lineage) -> Integer[np.ndarray, " tracks"]:
    """Each track's parent's row, or its own."""
    rows = np.searchsorted(lineage[:, 0], lineage[:, 3])
    return np.where(lineage[:, 3] > 0, rows, np.arange(len(lineage)))


def _founders(lineage: Lineage) -> Integer[np.ndarray, " tracks"]:
    founder = _parent_rows(lineage)
    while (founder != founder[founder]).any():
        founder = founder[founder]
    return founder


def _draw_paths(axes: "Axes", tracks: Tracks, colours: Float[np.ndarray, "tracks 4"]) -> None:
    time, places = tracks.cells.time, tracks.cells.centre[:, :-3:-1]
    colours = colours[np.searchsorted(tracks.lineage[:, 0], tracks.track)]
    linked = np.flatnonzero(tracks.predecessor >= 0)
    shown = linked[-_MOST_STEPS:]
    earlier = tracks.predecessor[shown]
    steps = np.stack([places[earlier], places[shown], np.full((len(shown), 2), np.nan)], 1)
    for colour in np.unique(colours[shown], axis=0):  # one broken line is quick to draw
        same = (colours[shown] == colour).all(1)
        axes.plot(*steps[same].reshape(-1, 2).T, color=colour, linewidth=1)
    (x, y), last = places.T, time == time.max(initial=0)
    axes.scatter(x[last], y[last], s=10, c=colours[last], zorder=3)
    mothers = np.unique(earlier[tracks.track[earlier] != tracks.track[shown]])
    axes.scatter(x[mothers], y[mothers], s=16, c="none", edgecolors="black", lw=0.6, zorder=4)
    since = f" from frame {time[shown[0]]} on" if len(shown) < len(linked) else ""
    height, width = tracks.movie.shape[-2:]
    axes.set(xlim=(0, width), ylim=(height, 0), aspect="equal", xlabel="x (px)", ylabel="y (px)")
    axes.set_title(f"Paths{since}: a dot is the last frame, a ring a division")


def _heights(lineage: Lineage, founders: list[int]) -> dict[int, float]:
    """A height for each row in these families: leaves in turn, and a parent amid its children."""
    children: dict[int, list[int]] = {}
    parents = _parent_rows(lineage)
    for row in np.flatnonzero(lineage[:, 3]).tolist():
        children.setdefault(parents[row], []).append(row)
    order, waiting = [], founders[::-1]
    while waiting:
        order.append(waiting.pop())
        waiting += children.get(order[-1], [])
    heights = {row: float(i) for i, row in enumerate(row for row in order if row not in children)}
    for row in filter(children.__contains__, reversed(order)):
        heights[row] = float(np.mean([heights[child] for child in children[row]]))
    return heights


def _draw_trees(axes: "Axes", tracks: Tracks, colours: Float[np.ndarray, "tracks 4"]) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator

    lineage, parents = tracks.lineage, _parent_rows(tracks.lineage)
    founders, family, sizes = np.unique(_founders(lineage), return_inverse=True, return_counts=True)
    largest = np.argsort(-np.bincount(family, lineage[:, 2] - lineage[:, 1] + 1), kind="stable")
    chosen = largest[np.cumsum(sizes[largest]) - sizes[largest] < _MOST_TRACKS]
    heights, lines = _heights(lineage, founders[chosen].tolist()), []
    for row, height in heights.items():
        number, first, last, parent = lineage[row]
        fork = lineage[parents[row], 2] if parent else first
        lines.append([(fork, heights[parents[row]]), (fork, height), (last + 0.02, height)])
        if len(heights) <= _MOST_NUMBERED:
            axes.text(fork, height, f" {number}", fontsize=7, va="bottom")
    axes.add_collection(LineCollection(lines, colors=colours[list(heights)], linewidths=1.2))
    axes.set(
        xlim=(-0.5, tracks.movie.shape[0] - 0.5), ylim=(max(heights.values(), default=0) + 1, -1)
    )
    axes.set(xlabel="frame", yticks=[])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    some = f": the {len(chosen)} largest of {len(founders)}" * (len(chosen) < len(founders))
    axes.set_title(f"Lineages{some}")


def write_picture(path: Path, tracks: Tracks) -> None:
    """Save a PNG. A family has one colour in both halves; a volume is seen from above."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    hues = _founders(tracks.lineage) * 0.618034 % 1  # the golden ratio parts neighbours
    colours = 0.85 * colormaps["turbo"].resampled(_COLOURS)(hues).reshape(-1, 4)
    figure = Figure((13, 6.5), layout="constrained")
    paths, trees = figure.subplots(1, 2)
    _draw_paths(paths, tracks, colours)
    _draw_trees(trees, tracks, colours)
    figure.suptitle(str(tracks))
    with writing(path) as partial:
        figure.savefig(partial, format="png", dpi=100, metadata={"Comment": MARK})
