"""Which groups are cells, learned from corrections (ours).

Someone who only deletes gives no example of a cell, and the plain regression would learn to
reject all. So, as in `sums`, a change in the odds of every group has a price. The threshold stays
the prior's: corrected cells are the hard ones, and their score says little of the others'.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxbind.tasks.cells.grouping.binding import SMALLEST
from jaxbind.tasks.cells.grouping.classifier import Classifier, regress, traits
from jaxbind.tasks.cells.grouping.judging import Reviewed

_STEADY = 8.0  # the price of the mean squared change in log-odds
_RIDGE = 3.0


def taught(prior: Classifier, reviews: Sequence[Reviewed]) -> Classifier:
    rows, right = np.zeros((0, len(prior.weights))), np.zeros(0, int)
    for review in reviews:
        large = np.flatnonzero(np.bincount(review.groups.labels.ravel())[1:] >= SMALLEST) + 1
        rows = np.vstack([rows, traits(review.groups, review.diameter)[large]])
        right = np.append(right, review.right[large])
    known = right >= 0
    if not known.any():
        return prior
    # With the price as L Lᵀ, it is a plain ridge of 1 on the weights Lᵀ w.
    root = np.linalg.cholesky(_STEADY * rows.T @ rows / len(rows) + _RIDGE * np.eye(rows.shape[1]))
    whitened = np.linalg.solve(root, rows[known].T).T
    found = regress(whitened, right[known] == 1, root.T @ prior.weights, 1.0)
    return dataclasses.replace(prior, weights=tuple(np.linalg.solve(root.T, found).tolist()))
