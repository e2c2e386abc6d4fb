"""Which groups are cells, as one more linear problem: a logistic regression (ours)."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit

from jaxbind.errors import InputError
from jaxbind.tasks.cells.grouping.judging import Groups, Judge, Reviewed, opinion, resolution
from jaxbind.tasks.cells.networks.outputs import CENTRE_UNIT, TO_CENTRE
from jaxbind.tasks.cells.planes.scaling import WORKING_DIAMETER

# A file holds one weight for each, in this order. Each is scaled to vary by about 1.
TRAITS = (
    "constant",
    "confidence",
    "lead over the ground",
    "small",
    "large",
    "scatter",
    "off centre",
    "conflict",
    "bond",
    "elongation",
    "raggedness",
    "at the edge",
    "small at the edge",
    "resolution",
    "small and finely resolved",
)
_TYPICAL_AREA = np.pi * WORKING_DIAMETER**2 / 4
_SPECK = 10  # px at working scale; a smaller group has too few pixels for its traits
_RIDGE = 3.0  # toward the prior's weights: as much as about fifteen doubtful groups say
_NEWTON_STEPS = 12
_NEW_IMAGES = 0.75  # of the AP on the labelled ones: what the others can be expected to reach


def traits(groups: Groups, diameter: float) -> Float[np.ndarray, "labels traits"]:
    labels, ground, outputs, graph, known = groups
    if known is not None:
        return known
    assert outputs is not None
    assert graph is not None
    own, count = labels.ravel()[graph.pixels], labels.max() + 1
    area = np.bincount(own, minlength=count).clip(1)
    radius = np.sqrt(area / np.pi)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(own, values, count) / area

    peak, _, scatter = opinion(labels, outputs)
    lead = mean(np.minimum(-ground.ravel()[graph.pixels], 1))
    size = np.log(area / _TYPICAL_AREA)
    ways = outputs[TO_CENTRE].reshape(2, -1)[:, graph.pixels]
    off_centre = CENTRE_UNIT * np.hypot(mean(ways[0]), mean(ways[1]))

    strength, conflict, bond = map(mean, graph.tensions(labels))
    conflict, bond = conflict / strength.clip(0.01), bond / strength.clip(0.01)

    y, x = np.divmod(graph.pixels, labels.shape[1])
    down, right = y - mean(y)[own], x - mean(x)[own]
    yy, xx, yx = mean(down**2) + 1 / 12, mean(right**2) + 1 / 12, mean(down * right)
    spread = np.sqrt(yy * xx - yx**2)
    at_edge = mean((y % max(len(labels) - 1, 1) == 0) | (x % max(labels.shape[1] - 1, 1) == 0)) > 0

    columns = [
        np.ones(count),
        np.minimum(peak, 8) / 2 - 2,
        4 * lead - 3,
        np.minimum(size, 0),
        np.maximum(size, 0),
        np.minimum(4 * scatter / radius, 4) - 1,
        np.minimum(4 * off_centre / radius, 4),
        2 * np.sqrt(10 * conflict),
        np.sqrt(10 * bond),
        2 * np.log((yy + xx) / (2 * spread)),
        4 * np.log(4 * np.pi * spread / area),
        at_edge,
        at_edge * np.minimum(size, 0),
        np.full(count, resolution(diameter)),
        resolution(diameter) * np.minimum(size, 0),
    ]
    return np.stack(columns, 1)


def regress(
    rows: Float[np.ndarray, "n k"],
    answers: Bool[np.ndarray, " n"],
    prior: Float[np.ndarray, " k"],
    ridge: float,
) -> Float[np.ndarray, " k"]:
    """The weights that minimise the logistic loss plus ridge / 2 · |weights − prior|²."""

    def cost(weights: np.ndarray) -> float:
        loss = np.logaddexp(0, np.where(answers, -1, 1) * (rows @ weights)).sum()
        return loss + ridge / 2 * np.sum((weights - prior) ** 2)

    weights = prior
    for _ in range(_NEWTON_STEPS):
        chance = expit(rows @ weights)
        slope = rows.T @ (chance - answers) + ridge * (weights - prior)
        curvature = (rows.T * chance * (1 - chance)) @ rows + ridge * np.eye(len(prior))
        step = np.linalg.solve(curvature, slope)
        weights = min((weights - step / 2**halvings for halvings in range(8)), key=cost)
    return weights


class Classifier(Judge):
    """The log-odds that a group matches a labelled cell are linear in its `TRAITS`."""

    weights: tuple[float, ...] = (0.0,) * len(TRAITS)
    least_odds: float = 0.0  # their logarithm

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        weights, least_odds = tuple(map(float, settings["weights"])), float(settings["least_odds"])
        if len(weights) != len(TRAITS) or not np.isfinite([*weights, least_odds]).all():
            raise InputError("the model is damaged (its classifier is misshapen or NaN)")
        return cls(weights, least_odds)

    def measured(self, groups: Groups, diameter: float) -> Groups:
        return groups._replace(traits=traits(groups, diameter))

    def odds(self, groups: Groups, diameter: float) -> Float[np.ndarray, " labels"]:
        return traits(groups, diameter) @ np.array(self.weights)

    def __call__(self, groups: Groups, diameter: float) -> Bool[np.ndarray, " labels"]:
        large = np.bincount(groups.labels.ravel()) >= _SPECK
        return large & (self.odds(groups, diameter) >= self.least_odds)

    def taught(self, reviews: Sequence[Reviewed]) -> "Classifier":
        rows, answers, cells = [], [], 0
        for groups, diameter, right, areas in reviews:
            known = (right >= 0) & (np.bincount(groups.labels.ravel()) >= _SPECK)
            rows.append(traits(groups, diameter)[known])
            answers.append(right[known] == 1)
            cells += len(areas)
        rows, answers = np.concatenate(rows), np.concatenate(answers)
        weights = regress(rows, answers, np.array(self.weights), _RIDGE)
        # A group raises AP = TP / (TP + FP + FN) if its odds of being right are above the AP.
        best_first = answers[np.argsort(-rows @ weights)]
        ap = np.max(np.cumsum(best_first) / (max(cells, 1) + np.cumsum(~best_first)), initial=0.1)
        least_odds = float(np.log(_NEW_IMAGES * ap))
        return dataclasses.replace(self, weights=tuple(weights.tolist()), least_odds=least_odds)
