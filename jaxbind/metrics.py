"""How well predicted cells and groups match the true ones."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int, Integer
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import maximum_bipartite_matching

from jaxbind.errors import InputError
from jaxbind.io import read_mask, regions
from jaxbind.io.folders import pair_predictions
from jaxbind.io.labelled import Sources, is_path, pair_up

if TYPE_CHECKING:
    from jax import Array

__all__ = [
    "THRESHOLDS",
    "Score",
    "adjusted_rand",
    "average_precision",
    "count_matches",
    "matched_accuracy",
    "score",
    "score_labels",
]

THRESHOLDS = (0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9)


def _ratio(part: Any, whole: Any) -> np.ndarray:
    """With no cell to find and none found, nothing is wrong: that scores 1."""
    return np.where(whole > 0, part / np.maximum(whole, 1), 1.0)


def _place(iou: float) -> int:
    if round(iou, 6) not in THRESHOLDS:
        raise ValueError(f"iou must be one of {THRESHOLDS}, not {iou}")
    return THRESHOLDS.index(round(iou, 6))


@dataclass(frozen=True, eq=False)
class Score:
    """True positives, false positives and false negatives, for each image and IoU threshold.

    `labelled` is false for an image whose truth is wholly unlabelled.
    """

    counts: Int[np.ndarray, "images thresholds 3"]
    labelled: Bool[np.ndarray, " images"] | bool = True

    def _at(self, iou: float) -> np.ndarray:
        return self.counts[:, _place(iou)]

    def ap(self, iou: float = 0.5) -> float:
        """TP / (TP + FP + FN), with the counts pooled over the images."""
        return float(_ratio(self._at(iou)[:, 0].sum(), self._at(iou).sum()))

    def mean_ap(self, iou: float = 0.5) -> float:
        """The mean of each labelled image's own AP."""
        return float(_ratio(self._at(iou)[:, 0], self._at(iou).sum(1)).mean(where=self.labelled))

    def f1(self, iou: float = 0.5) -> float:
        """2 TP / (2 TP + FP + FN), pooled."""
        return 2 * self.ap(iou) / (1 + self.ap(iou))

    def to_dict(self) -> dict[str, Any]:
        """All figures as plain data, as `jaxbind score --json` prints them."""
        rows = [
            {
                "iou": iou,
                "ap_pooled": self.ap(iou),
                "ap_mean": self.mean_ap(iou),
                "f1": self.f1(iou),
            }
            | dict(zip(("tp", "fp", "fn"), self._at(iou).sum(0).tolist(), strict=True))
            for iou in THRESHOLDS
        ]
        return {"images": len(self.counts), "thresholds": rows}

    def __str__(self) -> str:
        row = "{iou:4.2f} {ap_pooled:10.3f} {ap_mean:8.3f} {f1:6.3f} {tp:7} {fp:7} {fn:7}"
        rows = [row.format(**figures) for figures in self.to_dict()["thresholds"]]
        return "\n".join([" IoU  AP pooled  AP mean     F1      TP      FP      FN", *rows])


def _check_labels(*arrays: np.ndarray) -> None:
    if any(labels.dtype.kind == "f" and (np.floor(labels) != labels).any() for labels in arrays):
        raise InputError("labels must be whole numbers, and some are fractions or NaN")


def _count(truth: np.ndarray, predicted: np.ndarray) -> list[tuple[int, int, int]]:
    _check_labels(truth, predicted)
    if truth.shape != predicted.shape:
        raise ValueError(f"the truth has shape {truth.shape}, the prediction {predicted.shape}")
    some = (truth > 0) | (predicted > 0)
    (true_ids, rows), (found_ids, columns) = (
        np.unique(labels[some], return_inverse=True) for labels in (truth, predicted)
    )
    shape = len(true_ids), len(found_ids)
    overlap = sparse.csr_array((np.ones(len(rows), int), (rows, columns)), shape=shape)
    labelled_area = overlap[true_ids >= 0].sum(0)
    found = (found_ids > 0) & (2 * labelled_area > overlap.sum(0))
    true = true_ids > 0
    pairs = overlap[true][:, found].tocoo()
    union = overlap.sum(1)[true][pairs.row] + labelled_area[found][pairs.col] - pairs.data
    counts = []
    for iou in THRESHOLDS:
        close = pairs.data >= iou * union - 1e-9
        edges = np.ones(close.sum()), (pairs.row[close], pairs.col[close])
        graph = sparse.csr_array(edges, shape=pairs.shape)
        hits = int((maximum_bipartite_matching(graph) >= 0).sum())
        counts.append((hits, found.sum() - hits, true.sum() - hits))
    return counts


def score_labels(
    pairs: Iterable[tuple[Integer[np.ndarray, "..."], Integer[np.ndarray, "..."]]],
) -> Score:
    """Match cells one to one in each (truth, prediction) pair of label arrays.

    Pixels with a negative truth are left out, and so are predicted cells that lie half or more
    on them.
    """
    counts, labelled = [], []
    for truth, predicted in pairs:
        counts.append(_count(truth, predicted))
        labelled.append((truth >= 0).any())
    if not counts:
        raise ValueError("there is no image to score")
    if not any(labelled):
        raise InputError("every pixel of the truth is unlabelled, so there is nothing to score")
    return Score(np.array(counts), np.array(labelled))


def count_matches(truth: ArrayLike, predicted: ArrayLike) -> 'Int[Array, "thresholds 3"]':
    """One image's or volume's row of `Score.counts`, on the device. Can be jitted and vmapped."""
    from jaxbind import _checks, _matching  # here, so that scoring files does not wait for JAX

    _checks.check_shape(predicted, np.shape(truth), "the prediction, like the truth,")
    _checks.check_whole(truth, "the true labels")
    _checks.check_whole(predicted, "the predicted labels")
    return _matching.count(truth, predicted, THRESHOLDS)


def average_precision(
    counts: 'Int[Array, "*images thresholds 3"]', iou: float = 0.5
) -> 'Float[Array, ""]':
    """`Score.ap` on the device: TP / (TP + FP + FN), pooled over any leading axes."""
    pooled = counts[..., _place(iou), :].reshape(-1, 3).sum(0)
    nothing = pooled.sum() == 0
    return (pooled[0] + nothing) / (pooled.sum() + nothing)


def adjusted_rand(
    truth: ArrayLike, predicted: ArrayLike, *, foreground: bool = False
) -> 'Float[Array, ""]':
    """The adjusted Rand index (ARI) of two groupings: 1 if they agree, and about 0 by chance.

    Can be jitted and vmapped; all axes are one image's. Elements with a negative truth are left
    out, and with `foreground` those with truth 0 too. Each predicted value is a group, 0 included.
    If nothing is left, that is an error, or under `jit` NaN.
    """
    from jaxbind import _checks, _rand  # here, so that scoring files does not wait for JAX

    _checks.check_shape(predicted, np.shape(truth), "the prediction, like the truth,")
    _checks.check_whole(truth, "the true labels")
    _checks.check_whole(predicted, "the predicted labels")
    lowest, values = 1 * foreground, _checks.known(truth)
    if values is not None and not (values >= lowest).any():
        raise InputError(f"the truth has no label of {lowest} or more: there is nothing to score")
    return _rand.adjusted(truth, predicted, lowest)


def matched_accuracy(truth: ArrayLike, predicted: ArrayLike) -> float:
    """The share of elements in the right group, under the best one-to-one matching of groups.

    Elements with a negative truth are left out.
    """
    truth, predicted = np.asarray(truth), np.asarray(predicted)
    _check_labels(truth, predicted)
    if truth.shape != predicted.shape or not (truth >= 0).any():
        raise ValueError("truth and prediction must have one shape, and something be labelled")
    rows, columns = (np.unique(x[truth >= 0], return_inverse=True)[1] for x in (truth, predicted))
    overlap = sparse.coo_array((np.ones(len(rows)), (rows, columns))).toarray()
    return float(overlap[linear_sum_assignment(-overlap)].sum() / len(rows))


def score(
    truth: Sources, predicted: Sources, *, unlabelled: int | None = None, volume: bool = False
) -> Score:
    """Score predicted labels against true ones, both read by `jaxbind.io.read_mask`.

    Give two folders or files, paired by name; two arrays; or two lists. Each plane of a stack
    counts as an image, or with `volume` each volume. `unlabelled` is a value that marks the
    truth's unlabelled pixels.
    """

    def are_regions(source: object) -> bool:
        return is_path(source) and Path(str(source)).suffix.lower() in regions.SUFFIXES

    def images() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for true, found in pair_up(truth, predicted, pair_predictions):
            if volume and (outlines := next(filter(are_regions, (true, found)), None)):
                raise InputError(
                    f"{outlines}: outlines do not link planes; --3d needs label images"
                )
            if are_regions(true):
                found = read_mask(found)
                true = read_mask(true, found.shape)
            else:
                true = read_mask(true, unlabelled=unlabelled, volume=volume)
                found = read_mask(found, true.shape, volume=volume)
            for index in np.ndindex(true.shape[: -3 if volume else -2]):
                yield true[index], found[index]

    return score_labels(images())
