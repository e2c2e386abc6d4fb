"""Contours from the macrocolumn network, and three ways to its lateral weights."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxbind.dynamics import macrocolumn
from jaxbind.features import edges as features
from jaxbind.features.colour import lab
from jaxbind.features.edges import ORIENTATIONS, Edges
from jaxbind.interactions import cocircular
from jaxbind.learning import hebbian

SIDE = 7
Weights = Float[Array, "7 7 8 8"]

# Young weights are unreliable: they act weakly, so that they do not teach themselves. And the
# rule lowers a weight by its source's activity, which in a loser is only what noise leaves it.
WATCHING = macrocolumn.Constants(kappa=1.0, noise=0.02)


class Contours(NamedTuple):
    """The edges that go in, and the minicolumns' activity that comes out."""

    edges: Edges
    activity: Float[Array, "*batch h w 9"]

    @property
    def found(self) -> Bool[Array, "*batch h w"]:
        """Where an orientation beats the background."""
        return self.activity[..., :-1].max(-1) > jnp.maximum(self.activity[..., -1], 0.1)


@eqx.filter_jit
def _edges(rgb: Float[Array, "h w 3"], threshold: float) -> tuple[Edges, Float[Array, "h w 9"]]:
    edges = features.edges(lab(rgb), threshold)
    return edges, edges.start()


def find_edges(rgb: Float[Array, "h w 3"], threshold: float = 0.35) -> Edges:
    """What goes into the network: the Gabor responses, and the pixels that suppression keeps."""
    return _edges(rgb, threshold)[0]


def complete(
    rgb: Float[Array, "h w 3"],
    weights: Weights | None,
    key: PRNGKeyArray,
    constants: macrocolumn.Constants | None = None,
    threshold: float = 0.35,
) -> Contours:
    """The published model, from a picture to its contours. Can be jitted and vmapped."""
    if jnp.ndim(rgb) != 3 or jnp.shape(rgb)[2] != 3:
        raise ValueError(f"the picture must have shape (height, width, 3), not {jnp.shape(rgb)}")
    edges, start = _edges(rgb, threshold)
    return Contours(edges, macrocolumn.run(start, weights, key, constants))


def collinear_weights() -> Weights:
    """A hand-set field: the cocircular one, less a little inhibition between all edges."""
    y, x, source, target = jnp.indices((SIDE, SIDE, ORIENTATIONS, ORIENTATIONS))
    first, second = ((n / ORIENTATIONS + 0.5) * jnp.pi for n in (source, target))
    field = cocircular(first, second, jnp.stack([y, x]) - SIDE // 2.0, 5.0) - 0.02
    return hebbian.normalise(field.at[SIDE // 2, SIDE // 2].set(0))


@jax.jit
def _watch(
    weights: Weights,
    seen: Array,
    frame: Array,
    following: Array,
    key: PRNGKeyArray,
    constants: macrocolumn.Constants,
) -> tuple[Weights, Array]:
    contours = complete(frame, weights, key, constants)
    activity = contours.activity[..., :-1]
    chosen = contours.found & features.moving(lab(frame)[0], lab(following)[0])
    # ε falls with each orientation's experience, so that all frames weigh about alike.
    rate = hebbian.TOTAL / (seen + 1)
    seen += jnp.sum((activity > hebbian.UPPER) & chosen[..., None], (0, 1))
    return hebbian.update(weights, activity, chosen, rate), seen


def hebbian_weights(
    sequences: Iterable[Iterable[np.ndarray]], constants: macrocolumn.Constants
) -> Weights:
    """Hebbian weights from the moving edges in sequences of RGB frames."""
    weights, seen = jnp.zeros((SIDE, SIDE, ORIENTATIONS, ORIENTATIONS)), jnp.zeros(ORIENTATIONS)
    pairs = (pair for frames in sequences for pair in itertools.pairwise(frames))
    for number, pair in enumerate(pairs):
        weights, seen = _watch(weights, seen, *pair, jax.random.key(number), constants)
    return weights


def descend(
    starts: Float[Array, "n h w 9"], truth: Float[Array, "n h w"], steps: int = 150
) -> Weights:
    """Weights by gradient through the dynamics. `truth` is 1 on contours and 0 off them; a contour
    counts as found within a pixel."""

    starts, truth = jnp.asarray(starts, float), jnp.asarray(truth, float)
    if starts.ndim != 4 or not starts.size or truth.shape != starts.shape[:3]:
        raise ValueError(
            f"starts must be (pictures, height, width, 9) and truth (pictures, height, width), "
            f"not {starts.shape} and {truth.shape}"
        )

    def counted(weights: Weights, start: Array, true: Array, key: PRNGKeyArray) -> Array:
        activity = macrocolumn.run(start, weights, key)
        found = jax.nn.sigmoid(8 * (activity[..., :-1].max(-1) - activity[..., -1]))
        recall = jnp.sum(true * _near(found)) + 1e-3
        return jnp.stack([recall, true.sum(), jnp.sum(found * _near(true)) + 1e-3, found.sum()])

    def soft_f(weights: Weights, key: PRNGKeyArray) -> Array:
        some = jax.random.choice(key, len(starts), (4,))
        counts = jax.lax.map(lambda i: counted(weights, starts[i], truth[i], key), some).sum(0)
        return -2 / (counts[1] / counts[0] + counts[3] / counts[2])

    optimiser = optax.adam(optax.cosine_decay_schedule(1.5e-4, steps))

    def advance(state: tuple, key: PRNGKeyArray) -> tuple[tuple, None]:
        change, moments = optimiser.update(jax.grad(soft_f)(state[0], key), state[1])
        return (optax.apply_updates(state[0], change), moments), None

    start, keys = 0.5 * collinear_weights(), jax.random.split(jax.random.key(0), steps)
    return jax.jit(lambda: jax.lax.scan(advance, (start, optimiser.init(start)), keys)[0][0])()


def _near(values: Float[Array, "h w"]) -> Float[Array, "h w"]:
    (h, w), padded = values.shape, jnp.pad(values, 1)
    around: Sequence[Array] = [padded[y : y + h, x : x + w] for y, x in np.ndindex(3, 3)]
    return jnp.stack(around).max(0)
