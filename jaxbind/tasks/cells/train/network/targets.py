"""What a feature network learns: foreground, depth, centres, and which pairs share a cell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Integer
from scipy import ndimage

from jaxbind.tasks.cells.encoders.base import (
    CENTRE_OFFSET,
    CENTRE_UNIT,
    DEPTH_UNIT,
    FOREGROUND,
    RADII,
    FeatureNetwork,
    pair_score,
)
from jaxbind.tasks.cells.preprocess.fill import Region, widened
from jaxbind.tasks.cells.preprocess.scaling import WORKING_DIAMETER
from jaxbind.tasks.cells.train.network.augmentation import Mask
from jaxbind.tasks.cells.train.network.crops import Augment, Crop, Source

SIDE = 96
_ACROSS_WEIGHT = 3.0
_PSEUDO_WEIGHT = 0.2  # pseudo-labels outnumber the drawn cells, and hold the model's own mistakes
_VOUCHED = 3  # px around a drawn cell, in which it vouches for its neighbours
_PAIRS = 1024  # scored in each crop
_ANGLES = np.arange(8) * np.pi / 4
_OFFSETS = np.round(np.multiply.outer([np.sin(_ANGLES), np.cos(_ANGLES)], RADII)).astype(np.int32)


class Targets(NamedTuple):
    """Crops, and what the network should say about them."""

    image: Float[Array | np.ndarray, "*crops channels h w"]
    inside: Bool[Array | np.ndarray, "*crops h w"]
    depths: Float[Array | np.ndarray, "*crops 2 h w"]  # in the foreground, and in the cell itself
    cells: Integer[
        Array | np.ndarray, "*crops h w"
    ]  # grown by 2 px: so that a wide outline groups too
    centre_offset: Float[Array | np.ndarray, "*crops 2 h w"]
    weight: Float[Array | np.ndarray, "*crops h w"]  # 0 where unlabelled, more on small cells
    ends: Integer[Array | np.ndarray, "*crops 2 2 pairs"]  # end, axis, pair
    rings: Integer[Array | np.ndarray, "*crops pairs"]
    together: Float[Array | np.ndarray, "*crops pairs"]  # a weight; negative across cells


def _draw_pairs(rng: np.random.Generator, cells: Mask) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of cells' pixels. Those across cells are rare: draw more, and weigh them less."""
    tries = 8 * _PAIRS
    places = np.flatnonzero(cells)
    first = np.stack(np.divmod(rng.choice(places if places.size else 1, tries), cells.shape[1]))
    rings = rng.integers(len(RADII), size=tries)
    second = first + _OFFSETS[:, rng.integers(len(_ANGLES), size=tries), rings]
    one = cells[tuple(first)]
    other = np.pad(cells, max(RADII))[tuple(second + max(RADII))]
    across = np.flatnonzero((one != other) & (one > 0) & (other > 0))
    within = np.flatnonzero((one == other) & (one > 0))
    weights, kept = np.zeros(tries, np.float32), np.zeros(tries, bool)
    for group, weight in ((across, -_ACROSS_WEIGHT), (within, 1.0)):
        chosen = group[: _PAIRS // 2]
        kept[chosen] = True
        weights[chosen] = weight * len(group) / max(len(chosen), 1) * np.mean(cells > 0) / tries
    keep = np.argsort(~kept, kind="stable")[:_PAIRS]
    ends = np.stack([first, second])[..., keep]
    return ends.astype(np.int32), rings[keep].astype(np.int32), weights[keep]


def _distance(region: np.ndarray) -> np.ndarray:
    return np.asarray(ndimage.distance_transform_edt(region)) + 99 * region.all()


def _depths(mask: Mask) -> tuple[Float[np.ndarray, "2 h w"], Mask]:
    """Signed distances into the foreground and into each cell, in pixels; and the cells, grown."""
    foreground = mask > 0
    if not foreground.any():
        return np.full((2, *mask.shape), -DEPTH_UNIT), np.zeros_like(mask)
    outside, nearest = ndimage.distance_transform_edt(~foreground, return_indices=True)  # pyright: ignore
    padded = np.pad(mask, 1, mode="edge")
    sides = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    rim = foreground & np.any([(side != mask) & (side >= 0) for side in sides], 0)
    within = np.stack([_distance(mask != 0) - 0.5, _distance(~rim) + 0.5])
    grown = np.where((outside <= 2) & (mask >= 0), mask[tuple(nearest)], 0)
    return np.where(foreground, within, 0.5 - outside), grown


def _trust(pseudo_labels: Region, drawn: Region, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factors on the weights of the pixels, and on those of the pairs with these `ends`."""
    pseudo_pixels = pseudo_labels & ~widened(drawn, _VOUCHED)
    rows, columns = np.moveaxis(ends, 1, 0) + max(RADII)
    pseudo_pairs = np.pad(pseudo_labels, max(RADII))[rows, columns].all(0)
    return np.where(pseudo_pixels, _PSEUDO_WEIGHT, 1), np.where(pseudo_pairs, _PSEUDO_WEIGHT, 1)


def targets_of(rng: np.random.Generator, crop: Crop) -> Targets:
    labels = np.maximum(crop.mask, 0).ravel()
    areas = np.maximum(np.bincount(labels), 1)
    grid = np.indices(crop.mask.shape)
    centres = np.stack([np.bincount(labels, axis.ravel()) / areas for axis in grid])
    depths, cells = _depths(crop.mask)
    weight = np.where(cells > 0, np.clip(np.sqrt(250 / areas), 0.7, 2.5)[cells], 1.0)
    ends, rings, together = _draw_pairs(rng, cells)
    pseudo = np.isin(cells, crop.pseudo_labels)
    pixel_trust, pair_trust = _trust(pseudo, (crop.mask > 0) & ~pseudo, ends)
    return Targets(
        image=crop.image.astype(np.float32),
        inside=crop.inside,
        depths=np.clip(depths / DEPTH_UNIT, -1, 1).astype(np.float32),
        cells=cells,
        centre_offset=((centres[:, cells] - grid) / CENTRE_UNIT).astype(np.float32),
        weight=(weight * pixel_trust * (crop.mask >= 0)).astype(np.float32),
        ends=ends,
        rings=rings,
        together=(together * pair_trust).astype(np.float32),
    )


def draw_targets(
    rng: np.random.Generator,
    source: Source,
    augment: Augment,
    spread: float = 0.18,
    diameter: float = WORKING_DIAMETER,
) -> Targets:
    """A random crop with its targets; `spread` is that of the logarithm of its scale."""
    diameter *= float(np.exp(rng.normal(0, spread)))
    crop = source.crop(rng, SIDE, diameter)
    return targets_of(rng, crop._replace(image=augment(rng, crop.image, crop.mask, diameter)))


def _pair_loss(network: FeatureNetwork, outputs: Array, targets: Targets) -> Float[Array, ""]:
    start, end = jnp.asarray(targets.ends)
    offset = end - start
    places = jnp.stack([start, start + offset // 2, end - offset // 2, end])
    seen = outputs.at[places[:, 0], places[:, 1]].get(mode="clip").swapaxes(1, 2)
    terms = network.pair_terms(seen[0], (seen[1] + seen[2]) / 2, seen[3], offset.astype(float))
    weights = network.pair_weights.T @ jax.nn.one_hot(targets.rings, len(RADII), axis=0)
    score = pair_score(weights, terms)
    return jnp.sum(jnp.abs(targets.together) * jax.nn.softplus(-jnp.sign(targets.together) * score))


def output_loss(
    network: FeatureNetwork, features: Float[Array, "h w features"], targets: Targets
) -> Float[Array, ""]:
    """The loss of the network's features on one crop."""
    outputs = features[..., : network.outputs]
    planes, depths = jnp.moveaxis(outputs, -1, 0), jnp.asarray(targets.depths)
    foreground = optax.sigmoid_binary_cross_entropy(planes[FOREGROUND], 1.0 * (depths[0] > 0))
    depth = sum(
        optax.huber_loss(planes[channel], depths[index], delta=0.2) / 0.2
        for index, channel in enumerate(network.depths)
    )
    offset, miss = targets.centre_offset, planes[CENTRE_OFFSET] - targets.centre_offset
    # Far from the centre, as in a long cell, it is the share of the offset that counts.
    centre = jnp.sqrt((miss[0] ** 2 + miss[1] ** 2 + 0.01) / jnp.maximum((offset**2).sum(0), 1))
    pixels = foreground + 0.5 * depth + 0.7 * jnp.where(targets.cells > 0, centre, 0.0)
    return jnp.mean(targets.weight * pixels) + 3 * _pair_loss(network, outputs, targets)


def network_loss(network: FeatureNetwork, targets: Targets) -> Float[Array, ""]:
    """The mean loss on a batch of crops."""
    features = network(jnp.asarray(targets.image), jnp.asarray(targets.inside))
    return jax.vmap(output_loss, (None, 0, 0))(network, features, targets).mean()
