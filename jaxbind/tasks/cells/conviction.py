"""How sure the network is that a group of pixels is one whole cell (ours)."""

import numpy as np
from jaxtyping import Float, Integer
from scipy.special import expit

from jaxbind.features.network import CENTRE_UNIT, FIGURE, TO_CENTRE
from jaxbind.tasks.cells.scaling import WORKING_DIAMETER


def convictions(
    outputs: Float[np.ndarray, "channels h w"], labels: Integer[np.ndarray, "h w"], diameter: float
) -> Float[np.ndarray, " labels"]:
    """Log-odds for each label, at working scale; `diameter` is the cells' in the image itself.

    Pixels count as far as the network takes them for figure, so an outline that was taught to be
    wider changes little. The constants are a logistic regression on DSB 2018's training split.
    """
    inside = labels > 0
    cells, found = labels[inside], outputs[:, inside].astype(float)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, values, labels.max() + 1)

    odds, share = np.maximum(found[FIGURE], 0), expit(found[FIGURE])
    peak, area = total(odds**2) / total(odds).clip(0.01), total(share).clip(0.01)
    centres = np.array(np.nonzero(inside)) + CENTRE_UNIT * found[TO_CENTRE]
    scatter = sum(total(share * x**2) / area - (total(share * x) / area) ** 2 for x in centres)
    # What is small at working scale is more often labelled where it has many pixels of its own.
    size = np.clip(np.log(diameter / WORKING_DIAMETER), -1, 0.8)
    return 0.6 * peak + np.log(area) - 0.72 * np.sqrt(np.maximum(scatter, 0)) + 1.08 * size - 4.35
