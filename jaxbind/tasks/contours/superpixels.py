"""A photograph as a graph of superpixels, with what each region and each border holds (ours)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer
from scipy import ndimage, sparse
from skimage import measure, morphology, segmentation

from jaxbind.features.colour import lab
from jaxbind.features.edges import edges
from jaxbind.features.filters import erode, gradient, pool, smooth
from jaxbind.features.gabor import gabor
from jaxbind.tasks import resampling
from jaxbind.tasks.contours.sketch import sketch

# Runs of a region's channels: Lab, histograms of lightness and of colour, and Gabor energies.
GROUPS = slice(0, 1), slice(1, 3), slice(3, 9), slice(9, 19), slice(19, 31)


class Graph(NamedTuple):
    """Sums over regions, and along the borders between them. Sums add when regions merge."""

    regions: Float[np.ndarray, "n channels"]  # of 1, then of the channels
    ends: Integer[np.ndarray, "2 links"]
    borders: Float[np.ndarray, "links cues"]  # of 1, then of the cues

    def merged(self, owner: Integer[np.ndarray, " n"]) -> tuple["Graph", np.ndarray]:
        """The graph of the groups, which are numbered from 0; and each link's new link, or −1."""
        count, ends = owner.max() + 1, np.sort(owner[self.ends], 0)
        kept, fate = ends[0] != ends[1], np.full(len(self.borders), -1)
        codes, fate[kept] = np.unique(ends[0, kept] * count + ends[1, kept], return_inverse=True)
        borders = totals(fate[kept], self.borders[kept], len(codes))
        return Graph(
            totals(owner, self.regions, count), np.stack(np.divmod(codes, count)), borders
        ), fate


def totals(group: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    members = np.ones(len(group), np.float32), (group, np.arange(len(group)))
    return sparse.csr_array(members, shape=(count, len(group))) @ values


def _slopes(planes: Float[Array, "k h w"], sigma: float) -> Float[Array, "2 k h w"]:
    return sigma * jnp.stack(jax.vmap(gradient)(smooth(planes, sigma)))


@jax.jit
def _analyse(rgb: Float[Array, "h w 3"], lateral: Array) -> tuple[Array, ...]:
    """The watershed's landscape, then, channels last: fine slopes of Lab; at half size,
    the regions' channels, their slopes at three scales, and the cues with no direction."""
    planes = lab(rgb) * jnp.array([0.1, 0.15, 0.15])[:, None, None]
    half, fine = pool(planes, 2), _slopes(planes, 1.0)
    light = [jnp.tanh(1.2 * (half[0] - level)) for level in (1.5, 3, 4.4, 5.8, 7.2, 8.6)]
    colour = [jnp.tanh(1.5 * (c - level)) for c in half[1:] for level in (-2.5, -0.8, 0.5, 2, 4)]
    frequencies = 0.32, 0.16, 0.08
    responses = gabor(planes[0], frequencies, 4, widths=[0.4 / f for f in frequencies], stride=2)
    energies = jnp.log(jnp.abs(responses).reshape(-1, *half.shape[1:]) + 0.03)
    channels = jnp.concatenate([half, jnp.stack(light + colour), energies])
    slopes = jnp.stack([_slopes(channels, sigma) for sigma in (1.2, 2.5, 5.0)], 1)
    found = edges(half / jnp.array([0.1, 0.15, 0.15])[:, None, None], frequencies=1)
    contours = 1.0 * sketch(found.start(), lateral)
    steepness = jnp.sqrt(jnp.sum(fine**2, (0, 1)))
    rough = pool(steepness, 2)
    cues = [smooth(contours, 0.7), smooth(contours, 4.0), smooth(rough, 3.0), smooth(rough, 9.0)]
    cues.append(smooth(erode(rough, 2), 1.5))
    wide = jnp.sqrt(jnp.sum(slopes[:, 0, :19] ** 2, (0, 1)))
    landscape = steepness + 0.5 * jax.image.resize(wide, steepness.shape, "linear")
    return (
        landscape,
        fine.transpose(2, 3, 0, 1),
        jnp.moveaxis(channels, 0, -1),
        slopes.transpose(3, 4, 0, 1, 2),
        jnp.stack(cues, -1),
    )


def _watershed(landscape: Float[np.ndarray, "h w"]) -> Integer[np.ndarray, "h w"]:
    """Basins from 0, of the minima that are lowest within three pixels."""
    landscape = np.array(landscape)
    around = morphology.erosion(
        landscape, morphology.footprint_rectangle((7, 7), decomposition="separable")
    )
    seeds = np.asarray(measure.label(landscape == around))
    basins = segmentation.watershed(landscape, seeds)
    return np.unique(basins, return_inverse=True)[1].reshape(basins.shape)


def straighten(labels: Integer[np.ndarray, "h w"]) -> Integer[np.ndarray, "h w"]:
    """Each pixel takes the commonest label around it: a watershed wanders off real edges."""
    best, winner = np.zeros(labels.shape, np.float32), labels.copy()
    for number, tight in enumerate(ndimage.find_objects(labels + 1)):
        if tight is not None:
            box = tuple(slice(max(0, side.start - 5), side.stop + 5) for side in tight)
            share = ndimage.gaussian_filter(np.float32(labels[box] == number), 1.6, truncate=2.5)
            winner[box][share > best[box]] = number
            np.maximum(best[box], share, out=best[box])
    return winner


def borders(labels: Integer[np.ndarray, "h w"]) -> tuple[np.ndarray, ...]:
    """For each two unlike neighbours: the first's row and column, the axis, and both labels."""
    parts = []
    for axis, (a, b) in enumerate(((labels[:-1], labels[1:]), (labels[:, :-1], labels[:, 1:]))):
        y, x = np.nonzero(a != b)
        parts.append((y, x, np.full(len(y), axis), a[y, x], b[y, x]))
    return tuple(np.concatenate(part) for part in zip(*parts, strict=True))


def describe(rgb: Float[np.ndarray, "h w 3"], lateral: Array) -> tuple[np.ndarray, Graph]:
    """Each pixel's superpixel, and their graph."""
    (h, w), tall = rgb.shape[:2], rgb.shape[0] > rgb.shape[1]
    # Lying down, a portrait compiles nothing new.
    if tall:
        labels, graph = describe(rgb.swapaxes(0, 1), lateral)
        return labels.T, graph
    analysed = _analyse(resampling.padded(rgb, 56), lateral)
    landscape, fine, channels, slopes, cues = map(np.asarray, analysed)
    labels = _watershed(landscape[:h, :w])
    count, (y, x, axis, a, b) = labels.max() + 1, borders(labels)
    codes, link = np.unique(np.minimum(a, b) * count + np.maximum(a, b), return_inverse=True)
    way = np.where(a < b, 1, -1).astype(np.float32)[:, None]
    # Signed slopes across a border add up along an edge, and cancel in a texture.
    sharp = (fine[y, x, axis] + fine[y + 1 - axis, x + axis, axis]) / 2
    broad = slopes[y // 2, x // 2, axis].reshape(len(y), slopes[0, 0, 0].size)
    across = totals(link, np.concatenate([sharp, broad], 1) * way, len(codes))
    plain = totals(link, np.concatenate([np.ones_like(way), cues[y // 2, x // 2]], 1), len(codes))
    runs = [across[:, :1], across[:, 1:3]]
    runs += [scale[:, group] for scale in np.split(across[:, 3:], 3, 1) for group in GROUPS]
    sizes = np.stack([np.linalg.norm(run, axis=1) for run in runs], 1)
    rows, columns = np.indices((h, w)) // 2
    where = (
        np.ones(h * w, np.float32),
        (labels.ravel(), (rows * channels.shape[1] + columns).ravel()),
    )
    members = sparse.csr_array(where, shape=(count, channels[..., 0].size))
    regions = np.column_stack([members.sum(1), members @ channels.reshape(-1, channels.shape[2])])
    return labels, Graph(regions, np.stack(np.divmod(codes, count)), np.hstack([plain, sizes]))
