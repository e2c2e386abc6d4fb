"""One plane of an image, with what has been measured of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer, Real
from scipy import ndimage

from jaxbind.tasks.cells.planes.blanks import is_blank, is_jpeg_blank
from jaxbind.tasks.cells.planes.brightness import Range, from_background
from jaxbind.tasks.cells.planes.fill import live_box
from jaxbind.tasks.cells.planes.light import level
from jaxbind.tasks.cells.planes.noise import SIGNIFICANT
from jaxbind.tasks.cells.planes.repair import repair
from jaxbind.tasks.cells.planes.tiles import WHOLE, Window

Exposure = Callable[[Float[np.ndarray, "h w"]], Range]


class Plane(NamedTuple):
    """Repaired and exposed channels."""

    pixels: Float[np.ndarray, "channels h w"]
    noise: tuple[float, ...]  # each channel's standard deviation
    blank: bool  # whether it holds nothing but noise
    live: Window = WHOLE  # beyond it is only constant fill
    spans: tuple[float, ...] = ()  # of each channel: the camera's counts that became 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape[1], self.pixels.shape[2]

    def part(self, window: Window) -> "Plane":
        return Plane(self.pixels[:, *window], self.noise, self.blank)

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
    levelled: bool = True,
) -> Plane:
    """Repair each channel, level its light, and scale it to the range that `exposure` finds."""
    images, noises, boxes, spans, blank = [], [], [], [], True
    for channel in channels.reshape(-1, *channels.shape[-2:]):
        image, noise, fill, _, unit = repair(channel, inverted)
        guide = level(image, noise, fill) if levelled else image
        live = live_box(fill)
        zero, span = exposure(guide[live])
        image -= zero
        image /= span or np.inf
        images.append(image)
        boxes.append(live)
        spans.append(abs(span * unit))
        noises.append(noise / (span or np.inf))
        blank = blank and (is_blank(image[live], noises[-1]) or is_jpeg_blank(channel))
    pixels = images[0][None] if len(images) == 1 else np.stack(images)  # a large one is not copied
    shared = all(box == boxes[0] for box in boxes)
    return Plane(pixels, tuple(noises), blank, boxes[0] if shared else WHOLE, tuple(spans))
