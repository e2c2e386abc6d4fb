"""Which groups are cells, as one more linear problem: a logistic regression (ours)."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit

from jaxbind.errors import InputError
from jaxbind.tasks.cells.grouping.judging import (
    Groups,
    Judge,
    Members,
    Reviewed,
    members_of,
    opinion,
    resolution,
)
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


def _measure(members: Members, diameter: Any) -> Any:
    """A row of `TRAITS` for each label."""
    xp, own, (y, x) = members.xp, members.own, members.places
    area = members.total().clip(1)
    radius, size = xp.sqrt(area / np.pi), xp.log(area / _TYPICAL_AREA)

    def mean(values: Any) -> Any:
        return members.total(1.0 * values) / area

    peak, _, scatter = opinion(members)
    lead = mean(xp.minimum(-members.ground, 1))
    off_centre = CENTRE_UNIT * xp.hypot(*map(mean, members.outputs[TO_CENTRE]))
    strength, conflict, bond = map(mean, members.tensions)
    conflict, bond = conflict / strength.clip(0.01), bond / strength.clip(0.01)

    down, right = y - mean(y)[own], x - mean(x)[own]
    yy, xx, yx = mean(down**2) + 1 / 12, mean(right**2) + 1 / 12, mean(down * right)
    spread = xp.sqrt(yy * xx - yx**2)
    at_edge = mean((y == 0) | (x == 0) | (y == members.last[0]) | (x == members.last[1])) > 0
    resolved = resolution(members, diameter)

    columns = [
        xp.ones_like(size),
        xp.minimum(peak, 8) / 2 - 2,
        4 * lead - 3,
        xp.minimum(size, 0),
        xp.maximum(size, 0),
        xp.minimum(4 * scatter / radius, 4) - 1,
        xp.minimum(4 * off_centre / radius, 4),
        2 * xp.sqrt(10 * conflict),
        xp.sqrt(10 * bond),
        2 * xp.log((yy + xx) / (2 * spread)),
        4 * xp.log(4 * np.pi * spread / area),
        at_edge,
        at_edge * xp.minimum(size, 0),
        resolved * xp.ones_like(size),
        resolved * xp.minimum(size, 0),
    ]
    return xp.stack(columns, 1)


def traits(groups: Groups, diameter: float) -> Float[np.ndarray, "labels traits"]:
    if groups.traits is not None:
        return groups.traits
    return _measure(members_of(groups, with_tensions=True), diameter)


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

    def _passes(self, rows: Any, areas: Any) -> Any:
        weights = rows.__array_namespace__().asarray(self.weights)
        return (areas >= _SPECK) & (rows @ weights >= self.least_odds)

    def keeps(self, members: Members, diameter: Any) -> Any:
        return self._passes(_measure(members, diameter), members.total())

    def __call__(self, groups: Groups, diameter: float) -> Bool[np.ndarray, " labels"]:
        return self._passes(traits(groups, diameter), np.bincount(groups.labels.ravel()))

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
