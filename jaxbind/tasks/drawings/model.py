"""The oscillator network for mixed pixels and any size: weights shared between all areas (ours)."""

from typing import ClassVar, NamedTuple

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
    """Curve segments, of which the first is empty; their weights to 12 neighbouring areas; and
    the constants of the dynamics."""

    features: Float[Array, "192 100"]
    weights: Float[Array, "12 192 192"]
    constants: oscillator.Constants
    task: ClassVar[str] = "drawings"
    blank: ClassVar = staticmethod(
        lambda: Model(
            jnp.zeros((FEATURES, segments.SIDE**2)),
            jnp.zeros((len(_OFFSETS), FEATURES, FEATURES)),
            jax.tree.map(jnp.asarray, oscillator.Constants()),
        )
    )


class Scene(NamedTuple):
    """The areas with ink, padded to a power of two, and their neurons with input."""

    places: Integer[np.ndarray, "areas 2"]
    chosen: Integer[np.ndarray, "areas slots"]  # features; 0 where there is no neuron
    network: oscillator.Network
    neighbours: Integer[np.ndarray, "areas slots links"]
    odds: Float[np.ndarray, "areas slots links"]  # log, of lying on one object with each neighbour
    grid: tuple[int, int]


def _patches(ink: Float[np.ndarray, "h w"]) -> Float[np.ndarray, "rows columns 100"]:
    """With a border of one step, so that the windows cover every pixel alike."""
    step = segments.STEP
    widths = [(step, step + -size % step) for size in ink.shape]
    return np.asarray(segments.patches(np.pad(ink, widths)))


@jax.jit
def _explain(patches: Array, features: Array) -> Array:
    return jax.vmap(lambda patch: segments.explain(patch, features, SLOTS))(patches)


def encode(ink: Float[np.ndarray, "h w"], model: Model) -> Scene:
    """The neurons that a drawing at working scale excites, and the weights between them."""
    patches = _patches(ink)
    places = np.argwhere(np.sum(patches**2, 2) > 0.3)
    count = max(_CHUNK, 1 << (len(places) - 1).bit_length())
    inked = np.pad(patches[*places.T], ((0, count - len(places)), (0, 0)))
    chosen = np.concatenate(
        [_explain(some, model.features) for some in np.split(inked, count // _CHUNK)]
    )
    index = np.full(np.add(patches.shape[:2], 2 * _REACH), -1)
    index[*(places + _REACH).T] = range(len(places))
    places = np.pad(places, ((0, count - len(places)), (0, 0)))
    sources, weights = [], []
    for offset, table in zip(_OFFSETS, np.asarray(model.weights), strict=True):
        for way, each in ((1, table), (-1, table.T)):
            other = index[*(places + _REACH + np.multiply(way, offset)).T]
            theirs = np.where(other[:, None] >= 0, chosen[other], 0)
            weights.append(each[chosen[:, :, None], theirs[:, None]])
            sources.append(np.maximum(other, 0)[:, None] * SLOTS + np.arange(SLOTS))
    weights, sources = np.concatenate(weights, 2), np.concatenate(sources, 1)[:, None]
    excitation = np.maximum(weights, 0) ** 1.5
    # Neurons with equal support oscillate at one rate, and so can lock.
    totals = excitation.sum(2, keepdims=True) + 1
    excitation /= np.sqrt(totals * totals.ravel()[sources])
    strongest = np.argsort(-excitation, 2)[..., :_LINKS]
    sources_kept, weights_kept = (
        jnp.asarray(np.take_along_axis(each, strongest, 2)) for each in (sources, 2 * excitation)
    )
    network = oscillator.Network(
        sources_kept, weights_kept, jnp.asarray(_AREA_SIZE), jnp.asarray(chosen > 0)
    )
    return Scene(
        places, chosen, network, np.broadcast_to(sources, weights.shape), weights, patches.shape[:2]
    )


def paint(
    scene: Scene, amounts: Float[np.ndarray, "areas slots"], model: Model, shape: tuple[int, ...]
) -> Float[np.ndarray, "h w"]:
    """The drawing that so much of each neuron's feature makes."""
    areas = np.zeros((*scene.grid, segments.SIDE**2), np.float32)
    drawn = np.einsum("as,asp->ap", amounts, np.asarray(model.features)[scene.chosen])
    np.add.at(areas, tuple(scene.places.T), drawn)
    return np.asarray(segments.paint(areas))[segments.STEP :, segments.STEP :][
        : shape[0], : shape[1]
    ]


def teach(inks: list[np.ndarray], constants: oscillator.Constants, seed: int) -> Model:
    """Features by k-means and weights by co-occurrence, from drawings of one object each.

    Each drawing counts in its eight mirror images, at random shifts against the areas.
    """
    rng = np.random.default_rng(seed)

    def views(ink: np.ndarray) -> list[np.ndarray]:
        turned = (np.rot90(each, turn) for each in (ink, ink.T) for turn in range(4))
        return [
            _patches(np.pad(each, [(int(rng.integers(5)), 0) for _ in "yx"])) for each in turned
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
        sheet = np.concatenate(
            [np.pad(c, ((0, _REACH), (0, width - c.shape[1]))) for c in codes]
        ).ravel()
        for table, (y, x) in zip(counts, _OFFSETS, strict=True):
            pairs = sheet[: -(y * width + x)] * FEATURES + sheet[y * width + x :]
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
