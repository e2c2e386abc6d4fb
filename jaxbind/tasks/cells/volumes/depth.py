"""What a model knows of volumes."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbind.tasks.cells.volumes.judging import TRAITS
from jaxbind.tasks.cells.volumes.terms import PAIR_TERMS, RINGS, VOXEL_TERMS


class Depth(eqx.Module):
    """A file holds these under their names, with one coefficient for each term, in order."""

    voxel: Float[Array, " voxel_terms"]  # of the ground's self-coupling
    pair: Float[Array, "rings pair_terms"]
    judge: Float[Array, " traits"]  # the log-odds that a group is a cell
    stretch: Float[Array, ""]  # how much deeper than wide the typical cell is; if 0, it is measured
    z_step: Float[Array, ""]  # px between planes, where nothing else says


def blank_depth() -> Depth:
    pair = jnp.zeros((len(RINGS), PAIR_TERMS))
    return Depth(
        jnp.zeros(VOXEL_TERMS), pair, jnp.zeros(len(TRAITS)), jnp.zeros(()), jnp.array(2.0)
    )
