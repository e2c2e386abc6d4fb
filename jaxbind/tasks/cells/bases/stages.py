"""Labelled images cut into patches, as one learning problem."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Integer, PRNGKeyArray

from jaxbind import _threads
from jaxbind.dynamics import clm
from jaxbind.errors import InputError
from jaxbind.learning import (
    Conditions,
    Example,
    Training,
    fit,
    qco,
)
from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.planes import tiles

PATCH = 40  # px: images are cut into examples of this side
_CHUNK = 16  # patches in one call of QCO
_AT_ONCE = 8  # such calls, after the first, which may compile

Patch = tuple[np.ndarray, np.ndarray]  # features (PATCH, PATCH, channels) and flat labels


class Evidence(NamedTuple):
    """QCO's sums over all patches, and for the gradient learners a fair sample of the patches."""

    conditions: Conditions
    moments: qco.Moments
    sample: Example | None
    share: Array  # of the patches that the sample holds


class Stage(eqx.Module):
    """One learning problem, with the settings that suit it."""

    evidence: Evidence
    ridge: Array
    prior: Array
    layers: int  # and the solver, of the CLM that gradients pass through
    solver: clm.MeanField
    cold_start: Array | None = None  # if not the prior
    damping: Array | float = 1.0  # scales coefficients that were learned without the dynamics

    def learn(
        self,
        method: Method,
        *,
        steps: int = 100,
        rate: ArrayLike | None = None,
        cold: bool = False,
        key: PRNGKeyArray | None = None,
    ) -> Array:
        """The coefficients. Gradient learners start from QCO's answer, unless `cold`."""
        conditions, moments, sample, share = self.evidence
        closed = qco.solve(moments, ridge=self.ridge, prior=self.prior)
        if method == "qco" or sample is None:
            return closed * self.damping
        dynamic = method in ("unrolled", "implicit")
        start = closed * self.damping if dynamic else closed
        if cold or method == "descent":
            start = self.prior if self.cold_start is None else self.cold_start
        rate = jnp.asarray((0.01 if dynamic else 0.03) if rate is None else rate)
        found = fit(
            sample,
            conditions,
            method,
            ridge=self.ridge * share,
            prior=self.prior,
            start=start,
            training=Training(steps, rate, layers=self.layers, solver=self.solver),
            key=key,
            moments=moments * share,
        )
        return found if dynamic else found * self.damping


def sample_size(method: Method) -> int:
    return 0 if method == "qco" else 128


def gather(
    patches: Iterable[Patch],
    examples: Callable[..., Example],
    conditions: Conditions,
    keep: int,
) -> Evidence:
    """Pass once over the patches and `keep` some. Memory does not grow with their number."""

    def stacked(some: list[Patch], size: int) -> Example:
        some = some + [(some[0][0], np.full_like(some[0][1], -1))] * (size - len(some))
        return examples(*(np.stack(part) for part in zip(*some, strict=True)))

    def sums(chunk: list[Patch]) -> qco.Moments:
        return jax.block_until_ready(qco.moments(stacked(chunk, _CHUNK), conditions))

    rng, stream = np.random.default_rng(0), iter(patches)
    kept: list[Patch] = []
    moments, seen = None, 0
    while some := list(itertools.islice(stream, _CHUNK * (_AT_ONCE if seen else 1))):
        chunks = (some[start : start + _CHUNK] for start in range(0, len(some), _CHUNK))
        for more in _threads.each(sums, chunks):
            moments = more if moments is None else moments + more
        for patch in some:
            seen += 1
            if len(kept) < keep:
                kept.append(patch)
            elif (place := rng.integers(seen)) < keep:
                kept[place] = patch
    if moments is None:
        raise InputError("at this diameter no labelled cell is left; set a smaller --diameter")
    return Evidence(
        conditions, moments, stacked(kept, keep) if keep else None, jnp.array(len(kept) / seen)
    )


def cut(
    features: Float[np.ndarray, "h w channels"], labels: Integer[np.ndarray, "h w"]
) -> Iterator[Patch]:
    """The patches that hold any label."""
    for window, _ in tiles.cover(labels.shape, PATCH, 0):
        part = labels[window]
        if (part >= 0).any():
            widths = [(0, PATCH - size) for size in part.shape]
            yield (
                np.pad(features[window], [*widths, (0, 0)], mode="edge"),
                np.pad(part, widths, constant_values=-1).ravel().astype(np.int32),
            )
