"""Measure how much deeper than wide cells look, by their shape and by the blur along the axis."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.preprocess.normalise import Normalised

_FIELD = 16  # diameters across the part that is measured
_LAG = 0.4  # of a diameter
_BOUNDS = 0.7, 2.5
_BLURRED = 1.1  # light reaches so much further in depth than outlines do


def _change(light: Float[np.ndarray, "d h w"], axis: int, lag: int) -> float:
    along = np.moveaxis(light, axis, 0)
    return float(np.mean((along[lag:] - along[:-lag]) ** 2))


def apparent_stretch(volume: Normalised, diameter: float) -> float:
    """The distance in depth over which the light changes as much as over a given one across."""
    lag, voxels = max(1, round(_LAG * diameter)), volume.pixels[0]
    z_step = volume.z_step
    lags = np.arange(1, min(len(voxels) // 2, int(3 * lag / z_step) + 2) + 1)
    if len(lags) < 2 or min(voxels.shape[1:]) <= 2 * lag:
        return 1.0
    fields = (
        voxels[:, *window] for window in tiling.even_cover(voxels.shape[1:], int(_FIELD * diameter))
    )
    field = max(fields, key=lambda each: np.count_nonzero(np.abs(each[:, ::4, ::4]) > 0.3))
    step = max(1, lag // 6)
    light = ndimage.gaussian_filter(field.astype(np.float32), lag / 6, axes=(1, 2))[
        :, ::step, ::step
    ]
    light = np.abs(light - np.median(light)) ** 0.5  # so that dim cells count too
    across = np.mean([_change(light, axis, lag // step) for axis in (1, 2)])
    deep = np.maximum.accumulate([_change(light, 0, each) for each in lags.tolist()])
    distance = z_step * np.interp(across, deep, lags)
    return float(np.clip(distance / (lag // step * step) / _BLURRED, *_BOUNDS))
