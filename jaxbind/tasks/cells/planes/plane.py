"""One plane of an image, with what has been measured of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer, Real
from scipy import ndimage

from jaxbind.tasks.cells.planes.brightness import Range, from_background
from jaxbind.tasks.cells.planes.noise import SIGNIFICANT, is_blank
from jaxbind.tasks.cells.planes.repair import repair

Exposure = Callable[[Float[np.ndarray, "h w"]], Range]


class Plane(NamedTuple):
    """Repaired and exposed channels."""

    pixels: Float[np.ndarray, "channels h w"]
    noise: tuple[float, ...]  # each channel's standard deviation
    blank: bool  # whether it holds nothing but noise

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape[1], self.pixels.shape[2]

    def _stands_out(
        self, labels: Integer[np.ndarray, "h w"], number: int, box: tuple[slice, ...]
    ) -> bool:
        around = tuple(slice(max(0, 2 * s.start - s.stop), 2 * s.stop - s.start) for s in box)
        within, outside = labels[box] == number, labels[around] == 0
        if np.count_nonzero(outside) < np.count_nonzero(within):
            return True
        for image, noise in zip(self.pixels, self.noise, strict=True):
            cell = image[box][within]
            contrast = abs(cell.mean() - image[around][outside].mean())
            if contrast * cell.size**0.5 > SIGNIFICANT * noise or cell.std() > 2 * noise:
                return True
        return False

    def real_cells(self, labels: Integer[np.ndarray, "h w"]) -> Integer[np.ndarray, "h w"]:
        """Drop the cells that noise alone explains, and number the others from 1.

        A large noisy field holds, by chance, faint patches that look like small cells.
        """
        real = np.zeros(labels.max() + 1, bool)
        for number, box in enumerate(ndimage.find_objects(labels), 1):
            real[number] = box is not None and self._stands_out(labels, number, box)
        return (np.cumsum(real, dtype=np.int32) * real)[labels]


def prepare(
    channels: Real[np.ndarray, "*channels h w"],
    exposure: Exposure = from_background,
    inverted: bool = False,
) -> Plane:
    """Repair each channel, and scale it to the range that `exposure` finds."""
    images, noises = [], []
    for channel in channels.reshape(-1, *channels.shape[-2:]):
        image, noise = repair(channel, inverted)
        zero, span = exposure(image)
        image -= zero
        image /= span or np.inf
        images.append(image)
        noises.append(noise / (span or np.inf))
    blank = all(map(is_blank, images, noises))
    pixels = images[0][None] if len(images) == 1 else np.stack(images)  # a large one is not copied
    return Plane(pixels, tuple(noises), blank)
