"""Follow the cells' size from image to image, by the cells that are found (ours).

A network that is shown cells of the wrong size loses many, but those that it finds lie nearer to
the true size than to the one assumed.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Integer

from jaxbind.tasks.cells.planes.scaling import LEAST_ESTIMATE, count_cells, median_diameter

Labels = Integer[np.ndarray, "h w"]

_ALIKE = 0.85, 1.3  # times the assumed size; small cells are missed sooner than large ones
_FEWEST = 8  # cells that tell a size
_RETRIES = 2


def follow(cells_at: Callable[[float], Labels], diameter: float) -> Labels:
    """The cells at this diameter; or at their own, if that is too unlike it."""
    labels = cells_at(diameter)
    for _ in range(_RETRIES):
        if count_cells(labels) < _FEWEST:
            break
        found = max(median_diameter([labels]), LEAST_ESTIMATE)
        if _ALIKE[0] <= found / diameter <= _ALIKE[1]:
            break
        labels, diameter = cells_at(found), found
    return labels
