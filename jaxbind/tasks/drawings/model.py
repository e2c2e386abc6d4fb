"""The oscillator network for mixed pixels and any size: weights shared between all areas (ours)."""

from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from jaxbind.dynamics import oscillator
from jaxbind.features import segments
from jaxbind.tasks.storage import Stored

FEATURES = 192
SLOTS = 3  # the most contours in one area
_REACH = 2  # areas
# Half of the neighbours; the weights the other way are the transposes.
_OFFSETS = [
    (y, x) for y in range(_REACH + 1) for x in range(-_REACH, _REACH + 1) if (y, x) > (0, 0)
]
_LINKS = 12  # the strongest are kept for each neuron
_AREA_SIZE = np.float32(63)  # the paper's |a|, which only scales κ
_CHUNK = 32  # areas encoded in one call


class Model(Stored):
    """Curve segments, of which the first is empty; their weights to 12 neighbouring areas; the
    constants of the dynamics; and how much a typical outline bends. Without `bending`, the
    oscillators' groups are the result, and no closed outlines are fitted to them."""

    features: Float[Array, "192 100"]
    weights: Float[Array, "12 192 192"]
    constants: oscillator.Constants
    bending: Float[Array, ""] | None = None
    task: ClassVar[str] = "drawings"
    blank: ClassVar = staticmethod(
        lambda: Model(
            jnp.zeros((FEATURES, segments.SIDE**2)),
            jnp.zeros((len(_OFFSETS), FEATURES, FEATURES)),
            jax.tree.map(jnp.asarray, oscillator.Constants()),
            jnp.zeros(()),
        )
    )


class Scene(NamedTuple):
    """The areas with ink, padded to a power of two, and their neurons with input."""

    places: Integer[np.ndarray, "areas 2"]
    chosen: Integer[np.ndarray, "areas slots"]  # features; 0 where there is no neuron
    network: oscillator.Network
    neighbours: Integer[np.ndarray, "areas slots links"]
    entries: Integer[np.ndarray, "areas slots links"]  # of each link, in the flat `Model.weights`
    odds: Float[np.ndarray, "areas slots links"]  # log, of lying on one object with each neighbour
    grid: tuple[int, int]  # of all areas
    shape: tuple[int, ...]  # of the drawing


def patches_of(ink: Float[np.ndarray, "h w"]) -> Float[np.ndarray, "rows columns 100"]:
    """With a border of one step, so that the windows cover every pixel alike."""
    step = segments.STEP
    widths = [(step, step + -size % step) for size in ink.shape]
    return np.asarray(segments.patches(np.pad(ink, widths)))


@jax.jit
def _explain(patches: Array, features: Array) -> Array:
    return jax.vmap(lambda patch: segments.explain(patch, features, SLOTS))(patches)


def encode(ink: Float[np.ndarray, "h w"], model: Model) -> Scene:
    """The neurons that a drawing at working scale excites, and the weights between them."""
    patches = patches_of(ink)
    places = np.argwhere(np.sum(patches**2, 2) > 0.3)
    count = max(_CHUNK, 1 << (len(places) - 1).bit_length())
    inked = np.pad(patches[*places.T], ((0, count - len(places)), (0, 0)))
    chosen = np.concatenate(
        [_explain(some, model.features) for some in np.split(inked, count // _CHUNK)]
    )
    index = np.full(np.add(patches.shape[:2], 2 * _REACH), -1)
    index[*(places + _REACH).T] = range(len(places))
    places = np.pad(places, ((0, count - len(places)), (0, 0)))
    sources, entries = [], []
    for number, offset in enumerate(_OFFSETS):
        for way in (1, -1):
            other = index[*(places + _REACH + np.multiply(way, offset)).T]
            theirs = np.where(other[:, None] >= 0, chosen[other], 0)
            row, column = (chosen[:, :, None], theirs[:, None])[::way]
            entries.append((number * FEATURES + row) * FEATURES + column)
            sources.append(np.maximum(other, 0)[:, None] * SLOTS + np.arange(SLOTS))
    entries = np.concatenate(entries, 2)
    neighbours = np.broadcast_to(np.concatenate(sources, 1)[:, None], entries.shape)
    odds = np.asarray(model.weights).ravel()[entries]
    network = connect(odds, neighbours, chosen > 0)
    return Scene(places, chosen, network, neighbours, entries, odds, patches.shape[:2], ink.shape)


def connect(odds: Any, neighbours: Any, present: Any) -> oscillator.Network:
    """The network in which likely neighbours excite each other. From NumPy's arrays or JAX's."""
    xp = cast(Any, np if isinstance(odds, np.ndarray) else jnp)
    excitation = xp.maximum(odds, 0) ** 1.5
    # Neurons with equal support oscillate at one rate, and so can lock.
    totals = excitation.sum(2, keepdims=True) + 1
    excitation /= xp.sqrt(totals * totals.ravel()[neighbours])
    strongest = xp.argsort(-excitation, 2)[..., :_LINKS]
    sources, weights = (
        jnp.asarray(xp.take_along_axis(each, strongest, 2)) for each in (neighbours, 2 * excitation)
    )
    return oscillator.Network(sources, weights, jnp.asarray(_AREA_SIZE), jnp.asarray(present))


def paint(
    scene: Scene, amounts: Float[np.ndarray, "areas slots"], model: Model
) -> Float[np.ndarray, "h w"]:
    """The drawing that so much of each neuron's feature makes."""
    areas = np.zeros((*scene.grid, segments.SIDE**2), np.float32)
    drawn = np.einsum("as,asp->ap", amounts, np.asarray(model.features)[scene.chosen])
    np.add.at(areas, tuple(scene.places.T), drawn)
    unbordered = np.asarray(segments.paint(areas))[segments.STEP :, segments.STEP :]
    return unbordered[: scene.shape[0], : scene.shape[1]]


def fit(inks: list[np.ndarray], constants: oscillator.Constants, seed: int) -> Model:
    """Features by k-means and weights by co-occurrence, from drawings of one object each.

    Each drawing counts in its eight mirror images, at random shifts against the areas.
    """
    rng = np.random.default_rng(seed)

    def views(ink: np.ndarray) -> list[np.ndarray]:
        turned = (np.rot90(each, turn) for each in (ink, ink.T) for turn in range(4))
        return [
            patches_of(np.pad(each, [(int(rng.integers(5)), 0) for _ in "yx"])) for each in turned
        ]

    samples = np.concatenate([v[np.sum(v**2, 2) > 0.05] for ink in inks[:400] for v in views(ink)])
    samples = samples[rng.choice(len(samples), 40_000)]
    features = np.asarray(
        jax.jit(segments.k_means, static_argnums=1)(samples, FEATURES, jax.random.key(seed))
    )
    counts = np.zeros((len(_OFFSETS), FEATURES, FEATURES))
    for start in range(0, len(inks), 100):
        codes = [
            segments.nearest(view, features)
            for ink in inks[start : start + 100]
            for view in views(ink)
        ]
        width = max(code.shape[1] for code in codes) + 2 * _REACH
        flat = np.concatenate(
            [np.pad(c, ((0, _REACH), (0, width - c.shape[1]))) for c in codes]
        ).ravel()
        for table, (y, x) in zip(counts, _OFFSETS, strict=True):
            pairs = flat[: -(y * width + x)] * FEATURES + flat[y * width + x :]
            table += np.bincount(pairs, minlength=FEATURES**2).reshape(table.shape)
    return Model(jnp.asarray(features), jnp.asarray(_information(counts, features)), constants)


def _information(counts: np.ndarray, features: np.ndarray) -> np.ndarray:
    """The log of how much more often than by chance two features lie on one object.

    With features this fine, few pairs reach the paper's least correlation, and the encoding of
    a crowded area often picks a feature's near twin. So twins share their counts.
    """
    inked = features[1:]
    energy, apart = np.sum(inked**2, 1), np.sum((inked[:, None] - inked[None]) ** 2, 2)
    twins = np.exp(-apart / (0.02 * (energy[:, None] + energy[None] + 0.5)))
    twins /= twins.sum(1, keepdims=True)
    joint = twins.T @ counts[:, 1:, 1:] @ twins
    joint /= joint.sum((1, 2), keepdims=True) + 1e-12
    lift = joint / (joint.sum(2, keepdims=True) * joint.sum(1, keepdims=True) + 1e-12)
    return np.pad(np.log(0.1 + 0.9 * lift), ((0, 0), (1, 0), (1, 0))).astype(np.float32)
