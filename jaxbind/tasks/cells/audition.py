"""Correct an estimate of the cells' size by segmenting a part of the image at several (ours).

The generalist's size network is small, and often out by half on a kind of cell that it has not
seen. Its feature network knows more: near the right size it is surest of its cells, and they come
out as large as was assumed.
"""

import numpy as np
from scipy.special import expit, softmax

from jaxbind.tasks.cells.bases.local import LocalBasis
from jaxbind.tasks.cells.grouping.classifier import Classifier
from jaxbind.tasks.cells.model import CellModel, mirrored
from jaxbind.tasks.cells.planes import tiles
from jaxbind.tasks.cells.planes.plane import Plane
from jaxbind.tasks.cells.planes.scaling import LEAST_ESTIMATE

_FACTORS = 1.4 ** np.arange(-3, 2)  # the size network errs mostly on the large side
_SIDE = 192  # px at working scale
_STRONG = 0.25  # of the exposed range
_FEW = 300  # px of groups at working scale, which earn half their confidence
_TEMPERATURE = 0.1  # of the confidence
_MISFIT = 0.2  # between the logarithms of the assumed and the found size


def _busiest(plane: Plane, side: int) -> Plane:
    step = max(1, side // 32)
    strong = np.abs(plane.pixels[:, ::step, ::step]).max(0) > _STRONG

    def busy(window: tiles.Window) -> int:
        coarse = (slice(part.start // step, part.stop // step) for part in window)
        return int(strong[*coarse].sum())

    return plane.part(max((w for w, _ in tiles.cover(plane.shape, side, side // 4)), key=busy))


def _tried(model: CellModel, plane: Plane, diameter: float) -> tuple[float, float]:
    """The mean chance that a pixel's group is a cell, and the diameter of the typical one."""
    basis, judge = model.cell_basis, model.judge
    assert isinstance(basis, LocalBasis)
    assert isinstance(judge, Classifier)
    zoom = basis.diameter / diameter
    tile = basis.at_scale(_busiest(plane, int(_SIDE / zoom)), diameter)
    groups = basis.groups(model.coefficients, tile, room=(_SIDE, _SIDE))
    areas, chances = np.bincount(groups.labels.ravel())[1:], expit(judge.odds(groups, diameter)[1:])
    if not (areas @ chances):
        return 0.0, diameter
    typical = np.quantile(areas, 0.5, weights=chances * np.sqrt(areas), method="inverted_cdf")
    return areas @ chances / (areas.sum() + _FEW), 2 * np.sqrt(typical / np.pi) / zoom


def audition(model: CellModel, plane: Plane, estimate: float) -> float:
    """The typical diameter in pixels."""
    model = mirrored(model, False)
    assumed = np.unique(np.maximum(estimate * _FACTORS, LEAST_ESTIMATE))
    confidence, found = np.array([_tried(model, plane, diameter) for diameter in assumed]).T
    misfit = np.log(found / assumed) / _MISFIT
    weights = softmax(confidence / _TEMPERATURE - misfit**2 / 2)
    return max(float(np.exp(weights @ np.log(found))), LEAST_ESTIMATE)
