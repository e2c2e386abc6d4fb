"""Join the cells that were found at two scales."""

import numpy as np
from jaxtyping import Integer


def join(
    small: Integer[np.ndarray, "h w"], large: Integer[np.ndarray, "h w"], between: float
) -> Integer[np.ndarray, "h w"]:
    """The cells found at a small and at a large diameter, which `between` parts. The large ones
    are numbered on from the small ones.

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
