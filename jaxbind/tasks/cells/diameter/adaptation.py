"""Re-estimate the diameter in each image, from the cells that are found (ours).

A network that is shown cells of the wrong size loses many, but those that it finds lie nearer to
the true size than to the one assumed. One that breaks cells up, though, finds pieces that are too
small at any size, and adapting to those would only make it worse.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from jaxtyping import Integer

from jaxbind.tasks.cells.preprocess.scaling import LEAST_ESTIMATE, count_cells, median_diameter

Labels = Integer[np.ndarray, "h w"]


class _Labelled(Protocol):
    @property
    def labels(self) -> Labels: ...


Result = TypeVar("Result", bound=_Labelled)

_ALIKE = 0.85, 1.3  # times the assumed size; small cells are missed sooner than large ones
_FEWEST = 8  # cells that tell a size
_RETRIES = 2


def _ratio(labels: Labels, diameter: float) -> float:
    """The cells' size over the one assumed, or 1 if they are too few to tell."""
    return median_diameter([labels]) / diameter if count_cells(labels) >= _FEWEST else 1.0


def _alike(ratio: float) -> bool:
    return _ALIKE[0] <= ratio <= _ALIKE[1]


def adapted(cells_at: Callable[[float], Result], diameter: float) -> Result:
    """The cells at this diameter; or at their own, if that is too unlike it and they keep it."""
    first = found = cells_at(diameter)
    first_ratio = ratio = _ratio(found.labels, diameter)
    for _ in range(_RETRIES):
        if _alike(ratio) or (own := max(ratio * diameter, LEAST_ESTIMATE)) == diameter:
            break
        found, diameter = cells_at(own), own
        ratio = _ratio(found.labels, diameter)
    settled = _alike(ratio) or abs(np.log(ratio)) <= abs(np.log(first_ratio)) / 2
    return found if settled else first
