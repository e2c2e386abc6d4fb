"""LapTrack (Fukai and Kawaguchi 2023), by distance or by overlap, tuned on tracked frames."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from laptrack import LapTrack
from laptrack.data_conversion import tree_to_dataframe

from jaxbind import synthetic, tracking

# Distances are in diameters. The other costs are 1 less the share of the later cell that overlaps.
CUTOFFS = {"distance": (0.5, 0.75, 1.0, 1.5, 2.0, 3.0), "overlap": (0.3, 0.5, 0.7, 0.9, 0.99)}
SPAN = 3  # frames that a link may span, as ours may


class Settings(NamedTuple):
    """A cutoff of 0 turns that step off."""

    cost: str
    link: float
    split: float = 0
    gap: float = 0


def _overlap_cost(movie: tracking.Tracks) -> Callable[[np.ndarray, np.ndarray], float]:
    """For cells given as their rows of the table."""
    table, shares = movie.table, {}
    row = np.full((len(movie.labels), table["track"].max() + 1), -1)
    row[table["time"], table["track"]] = np.arange(len(table["time"]))
    for before, after in itertools.combinations(range(len(row)), 2):
        if after - before <= SPAN:
            both = (movie.labels[before] > 0) & (movie.labels[after] > 0)
            old, new = (row[time][movie.labels[time][both]] for time in (before, after))
            pairs, counts = np.unique(old * row.size + new, return_counts=True)
            old, new = np.divmod(pairs, row.size)
            keys = zip(old.tolist(), new.tolist(), strict=True)
            shares.update(zip(keys, (counts / table["area_px"][new]).tolist(), strict=True))
    return lambda one, other: 1 - shares.get(tuple(sorted((one.item(), other.item()))), 0)


def tracker(movie: tracking.Tracks, cost: str) -> Callable[[Settings], tracking.Tracks]:
    """LapTrack on the cells of `movie`. It is given neither their numbers nor their links."""
    table, time = movie.table, movie.table["time"]
    diameter = np.sqrt(4 * np.median(table["area_px"]) / np.pi)
    if cost == "distance":
        metric, power = "sqeuclidean", 2
        points = np.c_[table["centre_y_px"], table["centre_x_px"]] / diameter
    else:
        metric, power, points = _overlap_cost(movie), 1, np.arange(len(time))[:, None]
    starts = np.searchsorted(time, range(len(movie.labels)))

    def run(settings: Settings) -> tracking.Tracks:
        graph = LapTrack(
            metric=metric,
            splitting_metric=metric,
            gap_closing_metric=metric,
            cutoff=settings.link**power,
            splitting_cutoff=settings.split**power or False,
            gap_closing_cutoff=settings.gap**power or False,
            gap_closing_max_frame_count=SPAN,
        ).predict(np.split(points, starts[1:]))
        cells, splits, _ = tree_to_dataframe(graph)
        cells = cells.reset_index()
        rows = starts[cells["frame"]] + cells["index"]
        numbers = np.zeros((len(starts), table["track"].max() + 1), np.int32)
        numbers[time[rows], table["track"][rows]] = cells["track_id"] + 1
        labels = np.stack([*map(np.take, numbers, movie.labels)])
        parents = {row.child_track_id + 1: row.parent_track_id + 1 for row in splits.itertuples()}
        return tracking.read(labels, synthetic.lineage_of(labels, parents))

    return run


def tuned(movie: tracking.Tracks, costs: list[str]) -> Settings:
    """Each cutoff in turn, for the best sum of the two Jaccard indices."""
    scores = {}
    for cost in costs:
        run, best = tracker(movie, cost), Settings(cost, CUTOFFS[cost][-2])
        for name in "split", "link", "gap":
            cutoffs = CUTOFFS[cost] if name != "gap" else (0, *CUTOFFS[cost][::2])
            tries = [best._replace(**{name: cutoff}) for cutoff in cutoffs]
            for settings in tries:
                if settings not in scores:
                    scores[settings] = sum(tracking.score(movie, run(settings)))
            best = max(tries, key=scores.get)
    return max(scores, key=scores.get)
