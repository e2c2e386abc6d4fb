"""Train a network's features for the closed form, by the gradient through its solve (ours).

An episode is one wide crop. Each half refits the heads for the other, to the labels of an imagined
labeller whose taste the network cannot know beforehand.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer
from scipy import ndimage
from skimage.segmentation import expand_labels, find_boundaries

from jaxbind.tasks.cells.encoders.base import FeatureNetwork, Levels
from jaxbind.tasks.cells.train import heads
from jaxbind.tasks.cells.train.network.augmentation import Mask
from jaxbind.tasks.cells.train.network.crops import Crop
from jaxbind.tasks.cells.train.network.targets import Targets, output_loss, targets_of

SIDE = 160
_ROWS = 2048  # pixels that are drawn from each half


class Episode(NamedTuple):
    targets: Targets
    relabelled: Targets
    points: Integer[Array | np.ndarray, "*episodes 2 2 rows"]  # half, axis, pixel


def _relabelled(rng: np.random.Generator, crop: Crop) -> Mask:
    """With wider or narrower outlines, or without the cells at one end of a channel's range."""
    cells = np.maximum(crop.mask, 0)
    numbers = np.unique(cells[cells > 0])
    if len(numbers) > 8 and rng.random() < 0.25:
        light = rng.choice([-1, 1]) * np.asarray(
            ndimage.mean(rng.choice(crop.image), cells, numbers)
        )
        cells = cells * np.isin(cells, numbers[light > np.quantile(light, rng.uniform(0.15, 0.5))])
    if (choice := rng.random()) < 0.25:
        cells = expand_labels(cells, rng.uniform(1, 2))  # pyright: ignore
    elif choice < 0.45:
        cells = cells * ~find_boundaries(cells, mode="inner")
    return np.where(crop.mask < 0, -1, cells)


def episode_of(rng: np.random.Generator, crop: Crop) -> Episode:
    def drawn(top: int) -> np.ndarray:
        labelled = np.argwhere(crop.mask[top : top + len(crop.mask) // 2] >= 0)
        return (rng.choice(labelled if len(labelled) else [(0, 0)], _ROWS) + np.array([top, 0])).T

    relabelled = targets_of(rng, crop._replace(mask=_relabelled(rng, crop)))
    points = np.stack([drawn(0), drawn(len(crop.mask) // 2)]).astype(np.int32)
    return Episode(targets_of(rng, crop), relabelled, points)


def _loss(network: FeatureNetwork, levels: Levels, episode: Episode) -> Float[Array, ""]:
    features, (targets, relabelled, points) = network.from_levels(levels), episode

    def refitted(half: int) -> Array:
        rows = heads.rows_at(levels, features, relabelled, points[half])
        weights, bias = heads.regress(rows, relabelled.weight.size / 2)
        return network.with_added(weights, bias).from_levels(levels)

    middle = len(features) // 2
    crossed = jnp.concatenate([refitted(1)[:middle], refitted(0)[middle:]])
    # Without the ordinary loss, the network gets worse where there are no labels.
    return (output_loss(network, features, targets) + output_loss(network, crossed, relabelled)) / 2


def episode_loss(network: FeatureNetwork, episodes: Episode) -> Float[Array, ""]:
    """The mean on a batch: of the ordinary loss, and of that after the solve."""
    levels = network.levels(
        jnp.asarray(episodes.targets.image), jnp.asarray(episodes.targets.inside)
    )
    return jax.vmap(_loss, (None, 0, 0))(network, levels, episodes).mean()
