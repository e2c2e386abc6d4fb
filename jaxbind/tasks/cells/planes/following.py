"""Follow the cells' size from image to image, by the cells that are found (ours).

A network that is shown cells of the wrong size loses many, but those that it finds lie nearer to
the true size than to the one assumed. One that breaks cells up, though, finds pieces that are too
small at any size, and following those would only make it worse.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Integer

from jaxbind.tasks.cells.planes.scaling import LEAST_ESTIMATE, count_cells, median_diameter

Labels = Integer[np.ndarray, "h w"]

_ALIKE = 0.85, 1.3  # times the assumed size; small cells are missed sooner than large ones
_FEWEST = 8  # cells that tell a size
_RETRIES = 2


def _ratio(labels: Labels, diameter: float) -> float:
    """The cells' size over the one assumed, or 1 if they are too few to tell."""
    return median_diameter([labels]) / diameter if count_cells(labels) >= _FEWEST else 1.0


def _alike(ratio: float) -> bool:
    return _ALIKE[0] <= ratio <= _ALIKE[1]


def follow(cells_at: Callable[[float], Labels], diameter: float) -> Labels:
    """The cells at this diameter; or at their own, if that is too unlike it and they keep it."""
    first = labels = cells_at(diameter)
    first_ratio = ratio = _ratio(labels, diameter)
    for _ in range(_RETRIES):
        if _alike(ratio) or (own := max(ratio * diameter, LEAST_ESTIMATE)) == diameter:
            break
        labels, diameter = cells_at(own), own
        ratio = _ratio(labels, diameter)
    settled = _alike(ratio) or abs(np.log(ratio)) <= abs(np.log(first_ratio)) / 2
    return labels if settled else first
