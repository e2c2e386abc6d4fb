"""Random crops of labelled images: turned, mirrored and rescaled."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxbind.tasks.cells.preprocess.scaling import WORKING_DIAMETER, antialias
from jaxbind.tasks.cells.train.network.augmentation import Channels, Mask

Augment = Callable[[np.random.Generator, Channels, Mask, float], Channels]
_OUTSIDE = -2
_FOR_DRAWN = 2  # crops around a drawn cell for each one around any, among pseudo-labels


class Crop(NamedTuple):
    image: Channels
    mask: Mask
    inside: Bool[np.ndarray, "h w"]  # false on padding
    pseudo_labels: tuple[int, ...]


def _centres(mask: Mask) -> Float[np.ndarray, "cells 2"]:
    """Each cell's centre; three times if it touches another, as most errors are made there."""
    cells = np.maximum(mask, 0)
    areas, repeats = np.bincount(cells.ravel()), np.ones(cells.max() + 1, int)
    for one, other in ((cells[1:], cells[:-1]), (cells[:, 1:], cells[:, :-1])):
        touching = (one != other) & (one > 0) & (other > 0)
        repeats[one[touching]] = repeats[other[touching]] = 3
    sums = [np.bincount(cells.ravel(), axis.ravel()) for axis in np.indices(mask.shape)]
    centres = np.stack(sums, 1) / np.maximum(areas, 1)[:, None]
    return centres[1:].repeat((repeats * (areas > 0))[1:], 0)


def _favouring_drawn(mask: Mask, pseudo_labels: tuple[int, ...]) -> Float[np.ndarray, "cells 2"]:
    """All centres, and those of the drawn cells many times more."""
    centres, drawn = _centres(mask), _centres(np.where(np.isin(mask, pseudo_labels), 0, mask))
    repeats = round(_FOR_DRAWN * len(centres) / max(len(drawn), 1))
    return np.concatenate([centres, drawn.repeat(repeats, 0)])


class Source:
    """A normalised image with its mask and its cells' diameter, ready to be cropped. The cells
    whose numbers are in `pseudo_labels` are a model's, and not a person's."""

    def __init__(
        self, image: Channels, mask: Mask, diameter: float, pseudo_labels: tuple[int, ...] = ()
    ):
        self.image, self.mask, self.diameter = image, mask.astype(np.int32), diameter
        self.pseudo_labels = pseudo_labels
        self.centres = (
            _favouring_drawn(self.mask, pseudo_labels) if pseudo_labels else _centres(self.mask)
        )
        self._smoothed = antialias(image, WORKING_DIAMETER / diameter)

    def _place(self, rng: np.random.Generator, span: float) -> Float[np.ndarray, " 2"]:
        """Mostly near a cell and within the image, yet with its edge often enough in view."""
        if len(self.centres) and rng.random() < 0.85:
            centre = rng.choice(self.centres) + rng.uniform(-0.35, 0.35, 2) * span
        else:
            centre = rng.random(2) * self.mask.shape
        margin = np.minimum(0.45 * span, np.array(self.mask.shape) / 2)
        return np.clip(centre, margin, self.mask.shape - margin)

    def crop(self, rng: np.random.Generator, side: int, diameter: float) -> Crop:
        """A square with cells of about `diameter`."""
        zoom = diameter / self.diameter
        angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.6 else rng.integers(4) * np.pi / 2
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        stretch = np.exp(rng.normal(0, 0.08))
        matrix = turn * [stretch * rng.choice([-1, 1]), 1 / stretch] / zoom
        shift = self._place(rng, side / zoom) - matrix @ np.full(2, (side - 1) / 2)

        def warp(plane: np.ndarray, order: int, mode: str) -> np.ndarray:
            transform, shape = np.column_stack([matrix, shift]), (side, side)
            return ndimage.affine_transform(
                plane, transform, output_shape=shape, order=order, mode=mode, cval=_OUTSIDE
            )

        image = self.image if diameter > 2 * WORKING_DIAMETER else self._smoothed
        labels = warp(self.mask, 0, "grid-constant")
        channels = np.stack([warp(channel, 1, "nearest") for channel in image])
        return Crop(channels, np.maximum(labels, -1), labels != _OUTSIDE, self.pseudo_labels)


def pick(rng: np.random.Generator, sources: Sequence[Source]) -> Source:
    """Between drawing every image and drawing every cell equally often."""
    odds = np.array([len(source.centres) + 1 for source in sources]) ** 0.7
    return sources[rng.choice(len(sources), p=odds / odds.sum())]
