"""Which objects are cells (ours)."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Integer
from scipy.special import expit

from jaxbind.tasks.cells.instances import features
from jaxbind.tasks.cells.instances.features import Members
from jaxbind.tasks.cells.instances.partition import SMALLEST

Rows = Float[np.ndarray, "labels features"]

_SPECK = 10  # px at the working scale; a smaller object has too few pixels for its features
_RIDGE = 3.0  # toward the prior's weights: as much as about fifteen doubtful objects say
_NEWTON_STEPS = 12
_NEW_IMAGES = 0.75  # of the AP on the labelled ones: what the others can be expected to reach


class Examples(NamedTuple):
    """A tile's objects, compared with its labels."""

    rows: Rows
    areas: Integer[np.ndarray, " labels"]
    right: Integer[np.ndarray, " labels"]  # 1 if an object is a cell, 0 if not, −1 if unknown
    cell_areas: Integer[np.ndarray, " cells"]  # of the labelled cells


class Classifier(eqx.Module):
    """Its numbers are stored among a model's settings, under their fields' names.

    `measure` and `keeps` take arrays of NumPy or of JAX.
    """

    @abc.abstractmethod
    def measure(self, members: Members, diameter: Any) -> Any:
        """A row of features for each label; `diameter` is the cells' in the image itself."""

    @abc.abstractmethod
    def keeps(self, rows: Any, areas: Any) -> Any: ...

    @abc.abstractmethod
    def scores(self, rows: Rows) -> Float[np.ndarray, " labels"]:
        """From 0 to 1."""

    def fitted(self, examples: Sequence[Examples]) -> Self:
        return self


class BySize(Classifier):
    """For a basis with no network to ask. An object's score is its lead over the background."""

    smallest: float = SMALLEST  # area, in pixels at the working scale

    def measure(self, members: Members, diameter: Any) -> Any:
        return features.lead(members)[:, None]

    def keeps(self, rows: Any, areas: Any) -> Any:
        return areas >= self.smallest

    def scores(self, rows: Rows) -> Float[np.ndarray, " labels"]:
        return rows[:, 0].clip(0, 1)

    def fitted(self, examples: Sequence[Examples]) -> Self:
        """Someone who labelled many cells and no small one takes small things for debris."""
        areas = np.concatenate([each.cell_areas for each in examples])
        least = 0.9 * areas.min() if len(areas) >= 20 else 0
        return dataclasses.replace(self, smallest=float(np.clip(least, SMALLEST, 2 * SMALLEST)))


class FixedWeights(Classifier):
    """That of the first neural models. Its constants are part of their files' meaning."""

    smallest: float
    conviction: float = 0.0  # the least log-odds for a cell

    def measure(self, members: Members, diameter: Any) -> Any:
        xp, (peak, area, scatter) = members.xp, features.confidence(members)
        resolved = features.resolution(members, diameter)
        odds = 0.6 * peak + xp.log(area) - 0.72 * scatter + 1.08 * resolved - 4.35
        return xp.stack([odds, features.lead(members)], 1)

    def keeps(self, rows: Any, areas: Any) -> Any:
        return (rows[:, 0] >= self.conviction) & (rows[:, 1] > 0.5) & (areas >= self.smallest)

    def scores(self, rows: Rows) -> Float[np.ndarray, " labels"]:
        return expit(rows[:, 0])


def regress(
    rows: Float[np.ndarray, "n k"],
    answers: Bool[np.ndarray, " n"],
    prior: Float[np.ndarray, " k"],
    penalty: Float[np.ndarray, "k k"],
) -> Float[np.ndarray, " k"]:
    """The weights w that minimise the logistic loss plus (w − prior)ᵀ penalty (w − prior) / 2."""

    def cost(weights: np.ndarray) -> float:
        loss = np.logaddexp(0, np.where(answers, -1, 1) * (rows @ weights)).sum()
        return loss + (weights - prior) @ penalty @ (weights - prior) / 2

    weights = prior
    for _ in range(_NEWTON_STEPS):
        chance = expit(rows @ weights)
        gradient = rows.T @ (chance - answers) + penalty @ (weights - prior)
        curvature = (rows.T * chance * (1 - chance)) @ rows + penalty
        step = np.linalg.solve(curvature, gradient)
        weights = min((weights - step / 2**halvings for halvings in range(8)), key=cost)
    return weights


class Logistic(Classifier):
    """The log-odds that an object matches a labelled cell are linear in its features."""

    weights: tuple[float, ...]
    threshold: float = 0.0  # the least log-odds for a cell

    def measure(self, members: Members, diameter: Any) -> Any:
        if len(members.places) == 3:
            return features.in_volume(members)
        return features.in_plane(members, diameter)

    def log_odds(self, rows: Any) -> Any:
        return rows @ rows.__array_namespace__().asarray(self.weights)

    def keeps(self, rows: Any, areas: Any) -> Any:
        return (areas >= _SPECK) & (self.log_odds(rows) >= self.threshold)

    def scores(self, rows: Rows) -> Float[np.ndarray, " labels"]:
        return expit(self.log_odds(rows))

    def fitted(self, examples: Sequence[Examples], anchor: float = 0.0) -> Self:
        """Refit the weights, pulled toward these, and the threshold.

        Corrections are no fair sample: someone who only deletes gives no example of a cell. For
        those, `anchor` is a price on the mean squared change in the log-odds of all objects, and
        the threshold stays.
        """
        none = np.zeros((0, len(self.weights)))
        large = [np.flatnonzero(each.areas[1:] >= _SPECK) + 1 for each in examples]
        pairs = list(zip(examples, large, strict=True))
        every = np.concatenate([none, *(each.rows[which] for each, which in pairs)])
        right = np.concatenate([none[:, 0], *(each.right[which] for each, which in pairs)])
        rows, answers = every[right >= 0], right[right >= 0] == 1
        if not len(rows):
            return self
        penalty = _RIDGE * np.eye(len(self.weights)) + anchor * every.T @ every / len(every)
        weights = regress(rows, answers, np.array(self.weights), penalty)
        cells = sum(len(each.cell_areas) for each in examples)
        threshold = self.threshold if anchor else _threshold(rows @ weights, answers, cells)
        return dataclasses.replace(self, weights=tuple(weights.tolist()), threshold=threshold)


def _threshold(odds: Float[np.ndarray, " n"], right: Bool[np.ndarray, " n"], cells: int) -> float:
    """An object raises AP = TP / (TP + FP + FN) if its odds of being right are above the AP."""
    best_first = right[np.argsort(-odds)]
    ap = np.max(np.cumsum(best_first) / (max(cells, 1) + np.cumsum(~best_first)), initial=0.1)
    return float(np.log(_NEW_IMAGES * ap))
