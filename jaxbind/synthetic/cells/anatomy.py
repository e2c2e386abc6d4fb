"""What a mask implies of its cells: their rims, their thickness and their nuclei."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer
from scipy import ndimage

from jaxbind.synthetic.cells.sampler import Picture, Sampler


class Anatomy(NamedTuple):
    """Lengths are in diameters."""

    labels: Integer[np.ndarray, "h w"]
    figure: Picture  # 1 in cells
    nearest: Integer[np.ndarray, "h w"]  # the labels, grown until they fill the image
    depth: Picture  # below a cell's own outline; negative outside
    shore: Picture  # the distance from the background
    dome: Picture  # from 0 at a cell's outline to 1 where it is deepest
    plumpness: Float[np.ndarray, " cells"]  # 1 for a disc, less for a spread or long cell
    from_nucleus: Picture  # from the nucleus's middle, in its radii
    nucleus: Picture  # 1 in nuclei

    def each(self, sampler: Sampler, spread: float) -> Picture:
        """A random gain for each cell."""
        gains = sampler.rng.lognormal(0, spread, len(self.plumpness)).astype(np.float32)
        return gains[self.nearest]

    def some(self, sampler: Sampler, share: float) -> Bool[np.ndarray, "h w"]:
        """A random share of the cells."""
        return (sampler.rng.random(len(self.plumpness)) < share)[self.nearest]


def _distance(region: np.ndarray) -> Picture:
    if region.all():
        return np.full(region.shape, max(region.shape), np.float32)
    return np.asarray(ndimage.distance_transform_edt(region), np.float32)


def _from_nuclei(
    sampler: Sampler, labels: np.ndarray, dome: Picture, deepest: np.ndarray
) -> Float[np.ndarray, "h w"]:
    """An ellipse near each cell's deepest part, drawn out along the cell."""
    count, weights = len(deepest), dome.ravel() ** 4
    y, x = np.indices(labels.shape, np.float32)
    points = np.asarray(x + 1j * y)

    def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        real, imaginary, total = (
            np.bincount(labels.ravel(), part * weights, count)
            for part in (np.real(values).ravel(), np.imag(values).ravel(), 1)
        )
        return (real + 1j * imaginary) / (total + 1e-9)

    radii = (deepest * sampler.uniform(0.4, 0.85) + 0.5) * sampler.rng.lognormal(0, 0.1, count)
    shifts = sampler.rng.normal(0, 0.3, (count, 2)) @ [1, 1j] * np.maximum(deepest - radii, 0)
    offsets = points - (mean(points, weights) + shifts)[labels]
    axis = np.exp(0.5j * np.angle(mean(offsets**2, dome.ravel())))
    local = offsets / (axis * radii)[labels]
    stretch = sampler.rng.uniform(1, 1.35, count)[labels]
    return np.hypot(local.real / stretch, local.imag * stretch**0.5).astype(np.float32)


def anatomy(sampler: Sampler, labels: Integer[np.ndarray, "h w"]) -> Anatomy:
    figure, nearest, outside = labels > 0, labels, _distance(labels == 0)
    if figure.any():
        indices = ndimage.distance_transform_edt(
            ~figure, return_distances=False, return_indices=True
        )
        nearest = labels[tuple(np.asarray(indices))]
    padded = np.pad(labels, 1, mode="edge")
    sides = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    inner = np.all([side == labels for side in sides], 0)
    depth = np.where(figure, _distance(inner) + 0.5, 0.5 - outside)
    deepest = np.full(labels.max() + 1, 0.5, np.float32)
    np.maximum.at(deepest, labels.ravel(), depth.ravel())
    dome = np.maximum(depth, 0) / deepest[labels]
    areas = np.bincount(labels.ravel()) + 1
    from_nucleus = np.where(figure, _from_nuclei(sampler, labels, dome, deepest), 9)
    return Anatomy(
        labels=labels,
        figure=figure.astype(np.float32),
        nearest=nearest,
        depth=depth / sampler.diameter,
        shore=_distance(figure) / sampler.diameter,
        dome=dome,
        plumpness=np.minimum(np.pi * deepest**2 / areas, 1).astype(np.float32),
        from_nucleus=from_nucleus,
        nucleus=np.clip(5 * (1.1 - from_nucleus), 0, 1) * np.clip(depth - 0.5, 0, 1),
    )
