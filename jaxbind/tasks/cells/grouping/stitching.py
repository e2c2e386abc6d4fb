"""Join the cells that were found in overlapping tiles, or at two scales."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Integer
from tqdm import tqdm

from jaxbind.tasks.cells.grouping.judging import Groups
from jaxbind.tasks.cells.planes import tiles


def stitch(
    shape: tuple[int, ...],
    cover: list[tiles.Tile],
    cells_in: Callable[[tiles.Window], Groups],
    progress: bool = False,
) -> tuple[Integer[np.ndarray, "*grid"], Float[np.ndarray, "*grid"]]:
    """Labels and ground coupling of a whole image or volume. A cell is taken whole from the first
    tile whose core it reaches into by a fifth, so none is cut at a seam or counted twice."""
    labels, ground = np.zeros(shape, np.int32), np.ones(shape, np.float32)
    count, quiet = 0, None if progress and len(cover) > 1 else True
    for window, core in tqdm(cover, "tiles", leave=False, delay=2, disable=quiet):
        found, coupling = cells_in(window)[:2]
        areas = np.bincount(found.ravel())
        in_core = np.bincount(found[core].ravel(), minlength=len(areas))
        taken = np.bincount(found[labels[window] > 0], minlength=len(areas))
        keep = (in_core >= 0.2 * areas) & (2 * taken < areas) & (np.arange(len(areas)) > 0)
        new = keep[found] & (labels[window] == 0)
        labels[window][new] = (count + np.cumsum(keep))[found[new]]
        ground[window][core] = coupling[core]
        count += keep.sum()
    return labels, ground


def join_sizes(
    small: Integer[np.ndarray, "h w"], large: Integer[np.ndarray, "h w"], between: float
) -> Integer[np.ndarray, "h w"]:
    """The cells found at a small and at a large diameter, which `between` parts.

    At the wrong scale a clump of small cells looks like one large cell, and a large cell falls
    into a few large pieces. So a large cell stands unless small ones cover most of it.
    """
    border = np.pi * between**2 / 4
    small_areas, large_areas = np.bincount(small.ravel()), np.bincount(large.ravel())
    truly_small = (small_areas < border)[small] & (small > 0)
    explained = np.bincount(large[truly_small], minlength=len(large_areas))
    stands = (large_areas >= border) & (explained < 0.6 * large_areas)
    stands[0] = False
    covered = np.bincount(small[stands[large]], minlength=len(small_areas))
    kept = small * (covered < 0.3 * small_areas)[small]
    return np.where(stands[large], large + small.max(), kept).astype(np.int32)
