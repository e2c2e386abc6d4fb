"""Sums of stencils and constants as banded matrices, in memory linear in the places."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbind.interactions.operators import Constant, Interaction, SelfCoupling, Sum, WithGround
from jaxbind.interactions.stencil import Stencil, flat_shifts


class Bands(NamedTuple):
    """Term j between features r and r + `shifts[b]` is `weights[j, b, r] + constants[j]`.
    Between all others it is `constants[j]`."""

    shifts: list[int]
    weights: Float[Array, "terms shifts n"]
    constants: Float[Array, " terms"]


def _summands(
    term: Interaction, factor: Array | float
) -> Iterator[tuple[Interaction, Array | float]]:
    """What acts between two features of a group, each with its factor."""
    if isinstance(term, Sum):
        for part, own in zip(term.terms, term.factors, strict=True):
            yield from _summands(part, factor * own)
    elif isinstance(term, WithGround):
        yield from _summands(term.lateral, factor)
    elif not isinstance(term, SelfCoupling):
        yield term, factor


def _bands_of(stencil: Stencil) -> Iterator[tuple[int, Float[Array, " n"]]]:
    """Each offset as a shift forward, with its weights at the pairs' earlier ends."""
    shifts = flat_shifts(stencil.offsets, stencil.weights.shape[1:])
    for shift, weights in zip(shifts, stencil.weights.reshape(len(shifts), -1), strict=True):
        if 0 < abs(shift) < stencil.size:
            yield abs(shift), jnp.roll(weights, min(shift, 0))


def as_bands(terms: Sequence[Interaction]) -> Bands | None:
    """None unless the terms have stencils, and no other kind of link."""
    constants, found = jnp.zeros(len(terms)), {}
    for number, term in enumerate(terms):
        for part, factor in _summands(term, 1.0):
            if isinstance(part, Constant):
                constants = constants.at[number].add(factor * part.value)
            elif isinstance(part, Stencil):
                for shift, band in _bands_of(part):
                    found[number, shift] = found.get((number, shift), 0) + factor * band
            else:
                return None
    if not found:
        return None
    shifts, zero = sorted({shift for _, shift in found}), jnp.zeros(terms[0].size)
    weights = [[found.get((j, shift), zero) for shift in shifts] for j in range(len(terms))]
    return Bands(shifts, jnp.array(weights), constants)
