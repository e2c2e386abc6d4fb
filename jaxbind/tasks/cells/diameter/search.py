"""Correct an estimate of the cells' size by segmenting a part of the image at several (ours).

The generalist's size model is small, and often out by half on a kind of cell that it has not
seen. Its feature network knows more: near the right size it is surest of its cells, and they come
out as large as was assumed.
"""

import numpy as np
from scipy.special import softmax

from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.instances.objects import find_objects
from jaxbind.tasks.cells.model import Segmenter
from jaxbind.tasks.cells.preprocess.normalise import Normalised
from jaxbind.tasks.cells.preprocess.scaling import LEAST_ESTIMATE

_FACTORS = 1.4 ** np.arange(-3, 2)  # the size model errs mostly on the large side
_SIDE = 208  # px at working scale
_STRONG = 0.25  # of the normalised range
_FEW = 300  # px of objects at working scale, which earn half their confidence
_TEMPERATURE = 0.1  # of the confidence
_MISFIT = 0.2  # between the logarithms of the assumed and the found size


def _busiest(plane: Normalised, side: int) -> Normalised:
    step = max(1, side // 32)
    strong = np.abs(plane.pixels[:, ::step, ::step]).max(0) > _STRONG

    def busy(window: tiling.Window) -> int:
        coarse = (slice(part.start // step, part.stop // step) for part in window)
        return int(strong[*coarse].sum())

    return plane.part(max((w for w, _ in tiling.cover(plane.shape, side, side // 4)), key=busy))


def _tried(segmenter: Segmenter, plane: Normalised, diameter: float) -> tuple[float, float]:
    """The mean chance that a pixel's object is a cell, and the diameter of the typical one."""
    basis, coefficients, classifier = segmenter
    zoom = basis.diameter / diameter
    pixels = basis.resized(_busiest(plane, int(_SIDE / zoom)), diameter)
    affinity = basis.tile_affinity(coefficients, pixels)
    objects = find_objects(affinity, classifier, diameter)
    areas, chances = objects.areas[1:], classifier.scores(objects.features)[1:]
    if not (areas @ chances):
        return 0.0, diameter
    typical = np.quantile(areas, 0.5, weights=chances * np.sqrt(areas), method="inverted_cdf")
    return areas @ chances / (areas.sum() + _FEW), 2 * np.sqrt(typical / np.pi) / zoom


def search(segmenter: Segmenter, plane: Normalised, estimate: float) -> float:
    """The typical diameter in pixels."""
    assumed = np.unique(np.maximum(estimate * _FACTORS, LEAST_ESTIMATE))
    confidence, found = np.array([_tried(segmenter, plane, diameter) for diameter in assumed]).T
    misfit = np.log(found / assumed) / _MISFIT
    weights = softmax(confidence / _TEMPERATURE - misfit**2 / 2)
    return max(float(np.exp(weights @ np.log(found))), LEAST_ESTIMATE)
