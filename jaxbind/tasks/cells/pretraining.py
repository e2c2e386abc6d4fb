"""What the feature network learns first: figure, depth, centres, and which pairs share a cell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Integer
from scipy import ndimage

from jaxbind.features import network as channels
from jaxbind.features.network import FeatureNetwork
from jaxbind.tasks.cells.crops import Crops, restain
from jaxbind.tasks.cells.scaling import WORKING_DIAMETER

_SIDE = 80
_ACROSS_WEIGHT = 3.0
_PAIRS = 1024  # scored in each crop


class Targets(NamedTuple):
    """One crop and what the network should say about it."""

    image: Float[Array | np.ndarray, "h w"]
    inside: Bool[Array | np.ndarray, "h w"]
    depth: Float[Array | np.ndarray, "h w"]
    cells: Integer[Array | np.ndarray, "h w"]  # grown by 2 px: a generous figure must group too
    to_centre: Float[Array | np.ndarray, "2 h w"]
    weight: Float[Array | np.ndarray, "h w"]  # 0 where unlabelled, more on small cells
    ends: Integer[Array | np.ndarray, "2 2 pairs"]  # end, axis, pair
    rings: Integer[Array | np.ndarray, " pairs"]
    together: Float[Array | np.ndarray, " pairs"]  # a weight: positive within a cell, else negative


def _draw_pairs(
    rng: np.random.Generator, cells: Integer[np.ndarray, "h w"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs in the figure. Those across cells are rare: draw more of them, and weigh them less."""
    tries = 8 * _PAIRS
    places = np.flatnonzero(cells)
    first = np.stack(np.divmod(rng.choice(places if places.size else 1, tries), _SIDE))
    rings = rng.integers(len(channels.RADII), size=tries)
    angle = rng.integers(8, size=tries) * np.pi / 4
    offset = np.array(channels.RADII)[rings] * np.stack([np.sin(angle), np.cos(angle)])
    second = first + np.round(offset).astype(int)
    one = cells[tuple(first)]
    other = np.pad(cells, max(channels.RADII))[tuple(second + max(channels.RADII))]
    across = np.flatnonzero((one != other) & (one > 0) & (other > 0))
    within = np.flatnonzero((one == other) & (one > 0))
    weights, kept = np.zeros(tries, np.float32), np.zeros(tries, bool)
    for group, weight in ((across, -_ACROSS_WEIGHT), (within, 1.0)):
        chosen = group[: _PAIRS // 2]
        kept[chosen] = True
        weights[chosen] = weight * len(group) / max(len(chosen), 1) * np.mean(cells > 0) / tries
    keep = np.argsort(~kept, kind="stable")[:_PAIRS]
    return np.stack([first, second])[..., keep], rings[keep], weights[keep]


def draw_targets(crops: Crops, rng: np.random.Generator, source: int | None = None) -> Targets:
    """A random crop with its targets."""
    diameter = WORKING_DIAMETER * float(np.exp(rng.normal(0, 0.18)))
    image, mask, inside = crops.draw(rng, _SIDE, diameter, source)
    figure, cells = mask > 0, np.maximum(mask, 0)
    areas = np.maximum(np.bincount(cells.ravel()), 1)
    grid = np.indices(mask.shape)
    centres = np.stack([np.bincount(cells.ravel(), axis.ravel()) / areas for axis in grid])
    depth = np.full(mask.shape, -channels.DEPTH_UNIT)
    if figure.any():
        outside, nearest = ndimage.distance_transform_edt(~figure, return_indices=True)  # pyright: ignore
        within = np.asarray(ndimage.distance_transform_edt(mask != 0))
        depth = np.where(figure, within - 0.5, 0.5 - outside)
        cells = np.where((outside <= 2) & (mask >= 0), cells[tuple(nearest)], 0)
    weight = np.where(cells > 0, np.clip(np.sqrt(250 / areas), 0.7, 2.5)[cells], 1.0)
    return Targets(
        restain(rng, image, mask, diameter),
        inside,
        np.clip(depth / channels.DEPTH_UNIT, -1, 1).astype(np.float32),
        cells,
        ((centres[:, cells] - grid) / channels.CENTRE_UNIT).astype(np.float32),
        (weight * (mask >= 0)).astype(np.float32),
        *_draw_pairs(rng, cells),
    )


def output_loss(
    network: FeatureNetwork, features: Float[Array, "h w 26"], targets: Targets
) -> Float[Array, ""]:
    """The loss of the network's features on one crop."""
    _, _, depth, cells, to_centre, weight, ends, rings, together = map(jnp.asarray, targets)
    outputs = features[..., : channels.HIDDEN.start]
    planes = jnp.moveaxis(outputs, -1, 0)
    figure = optax.sigmoid_binary_cross_entropy(planes[channels.FIGURE], 1.0 * (depth > 0))
    depth_error = optax.huber_loss(planes[channels.DEPTH], depth, delta=0.2) / 0.2
    miss = planes[channels.TO_CENTRE] - to_centre
    centre_error = jnp.where(cells > 0, jnp.sqrt(miss[0] ** 2 + miss[1] ** 2 + 0.01), 0.0)
    first, second = outputs.at[ends[:, 0], ends[:, 1]].get(mode="clip")
    offsets = (ends[1] - ends[0]).T.astype(float)
    score = jax.vmap(channels.pair_score)(network.pair_weights[rings], first, second, offsets)
    pairs = jnp.sum(jnp.abs(together) * jax.nn.softplus(-jnp.sign(together) * score))
    return jnp.mean(weight * (figure + 0.5 * depth_error + 0.7 * centre_error)) + 3 * pairs


def pretraining_loss(network: FeatureNetwork, targets: Targets) -> Float[Array, ""]:
    return output_loss(
        network, network(jnp.asarray(targets.image), jnp.asarray(targets.inside)), targets
    )
