"""Tell cells from noise. A large noisy field holds, by chance, faint patches like small cells."""

import numpy as np
from jaxtyping import Bool, Integer
from scipy import ndimage

from jaxbind.tasks.cells.preprocess.noise import SIGNIFICANT
from jaxbind.tasks.cells.preprocess.normalise import Normalised
from jaxbind.tasks.cells.tiling import Window

Labels = Integer[np.ndarray, "*grid"]


def _stands_out(image: Normalised, labels: Labels, number: int, box: Window) -> bool:
    around = tuple(slice(max(0, 2 * s.start - s.stop), 2 * s.stop - s.start) for s in box)
    within, outside = labels[box] == number, labels[around] == 0
    if np.count_nonzero(outside) < np.count_nonzero(within):
        return True
    for channel, noise in zip(image.pixels, image.noise, strict=True):
        cell = channel[box][within].astype(np.float32)
        contrast = abs(cell.mean() - channel[around][outside].mean(dtype=np.float32))
        if contrast * cell.size**0.5 > SIGNIFICANT * noise or cell.std() > 2 * noise:
            return True
    return False


def significant(image: Normalised, labels: Labels) -> Bool[np.ndarray, " labels"]:
    """For each label, whether it is present and more than noise alone explains."""
    real = np.zeros(labels.max() + 1, bool)
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        real[number] = box is not None and _stands_out(image, labels, number, box)
    return real
