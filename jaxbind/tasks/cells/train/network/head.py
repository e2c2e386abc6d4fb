"""Fit the linear head on a user's encoder by ridge regression, so that no gradient is needed."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxbind.tasks.cells.affinity.neural import CustomBasis
from jaxbind.tasks.cells.encoders.base import CENTRE_OFFSET, DEPTH, FOREGROUND
from jaxbind.tasks.cells.encoders.custom import CustomNetwork
from jaxbind.tasks.cells.train.dataset import Sample, cache
from jaxbind.tasks.cells.train.network.crops import Crop
from jaxbind.tasks.cells.train.network.targets import targets_of

_ODDS = 6.0  # the log-odds that are asked for in a cell, and their negative outside
_RIDGE = 1e-3  # for each pixel, on standardised features
_PIXELS = 40_000  # of a sample, at the most


def _regress(features: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The weights, with the bias in a last row."""
    rows = np.column_stack([features, np.ones(len(features))])
    normal = rows.T @ rows + (_RIDGE * len(rows) + 1) * np.eye(rows.shape[1])
    return np.linalg.solve(normal, rows.T @ wanted)


def with_head_fitted(basis: CustomBasis, samples: Sequence[Sample]) -> CustomBasis:
    """To give the foreground, the depth in it and the centre offsets of the training part."""
    network, rng, rows = basis.network, np.random.default_rng(0), []
    assert isinstance(network, CustomNetwork)
    for sample in samples:
        _, (pixels, features, mask, _), validation = cache(basis, sample)
        targets = targets_of(rng, Crop(pixels, mask, mask >= 0, ()))
        wanted = np.dstack([mask > 0, targets.depths[0], *targets.centre_offset])
        labelled = np.dstack([wanted, features[..., network.outputs :]])[(mask >= 0) & ~validation]
        rows.append(rng.permutation(labelled)[:_PIXELS])
    wanted, hidden = np.hsplit(np.concatenate(rows).astype(float), [4])
    mean, scale = hidden.mean(0), hidden.std(0) + 1e-3 * hidden.std() + 1e-12
    hidden, in_cell = (hidden - mean) / scale, wanted[:, 0] > 0

    head = np.vstack([network.head.weight[0, 0], network.head.bias])
    head[:, FOREGROUND] = _regress(hidden, np.where(in_cell, _ODDS, -_ODDS))
    head[:, DEPTH] = _regress(hidden, wanted[:, 1])
    head[:, CENTRE_OFFSET] = _regress(hidden[in_cell], wanted[in_cell, 2:])
    fitted = mean, scale, head[None, None, :-1], head[-1]
    network = eqx.tree_at(
        lambda each: (each.mean, each.scale, each.head.weight, each.head.bias),
        network,
        tuple(jnp.asarray(part, float) for part in fitted),
    )
    return dataclasses.replace(basis, network=network)
