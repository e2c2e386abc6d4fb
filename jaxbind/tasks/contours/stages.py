"""Group superpixels in stages, each with its own learned interaction (ours)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from jaxbind.dynamics import clm, contraction
from jaxbind.interactions import Dense, Links
from jaxbind.learning import qco
from jaxbind.tasks.contours.superpixels import GROUPS, Graph, borders, totals

# Each stage's inhibition: neighbours join where the learned f is above it. f is about 1 within
# an object and −1 across two.
INHIBITIONS = (0.9, 0.8, 0.7, 0.6, 0.52, 0.4, 0.25, 0.1, -0.1, -0.35)
SHOWN = 4  # the stage whose regions are the result; later ones only rank the strong borders
TERMS = 155
_CLM_SIZE = 256  # regions; the first stages have more, and only merge
_SMALLEST = 80  # px
_RIDGE = 400.0

_DRAWN = 0.5  # how far a border is judged by the lines drawn along it, and not by its regions


class Sample(NamedTuple):
    graph: Graph
    overlaps: list[
        np.ndarray
    ]  # for each person, of the graph's regions with theirs; 0 is unlabelled
    drawn: Float[np.ndarray, " links"]  # px of each border that the average person drew too

    def merged(self, groups: Integer[np.ndarray, " n"]) -> "Sample":
        graph, fate = self.graph.merged(groups)
        overlaps = [totals(groups, overlap, len(graph.regions)) for overlap in self.overlaps]
        return Sample(graph, overlaps, np.bincount(fate + 1, self.drawn, 1)[1:])


def terms(graph: Graph) -> Float[np.ndarray, "k links"]:
    """Saturating terms of each border's cues, its two regions' difference, shape and context."""
    areas, length = graph.regions[:, 0], graph.borders[:, 0]
    means, (a, b) = graph.regions[:, 1:] / areas[:, None], graph.ends
    cues = graph.borders[:, 1:] / length[:, None]
    gaps = [np.linalg.norm(means[a, group] - means[b, group], axis=1) for group in GROUPS]
    rims = np.bincount(graph.ends.ravel(), np.tile(length, 2), len(areas))
    small, large = np.sort(areas[graph.ends], 0)
    logs = np.log(np.vstack([cues.T, gaps]) + 0.02) + 1.2
    shape = [np.log(length / 30), np.log(small / 600), np.log(large / 6000)]
    shape += [2 * np.log(length / np.minimum(rims[a], rims[b]) / 0.4)]
    shape += [
        2 * np.log(length / np.sqrt(small) / 1.5),
        2 * np.log(length / np.maximum(rims[a], rims[b]) / 0.1),
    ]
    shape = np.tanh(np.array(shape) / 2)
    low, high = np.tanh(logs), np.tanh(logs - 1.2)
    # A border counts against the other borders of its regions, and against all in the picture.
    salience = np.stack([logs[5:7].max(0), logs[7:22].mean(0), logs[22:].mean(0)])
    around = np.stack(
        [
            np.bincount(graph.ends.ravel(), np.tile(each * length, 2), len(areas))
            for each in salience
        ]
    )
    around = (around[:, graph.ends] - (salience * length)[:, None]) / (
        rims[graph.ends] - length + 10
    )
    overall = salience @ length / (length.sum() + 1)
    # What the two regions are like: smooth or rough, light or dark, and their colour.
    kinds = np.stack(
        [means[:, GROUPS[4]].mean(1) + 2.5, (means[:, 0] - 5) / 3, means[:, 1] / 2, means[:, 2] / 3]
    )
    context = [salience - around.min(1), salience - around.max(1), salience - overall[:, None]]
    context = np.tanh(np.vstack([*context, *np.sort(kinds[:, graph.ends], 1)]))
    strong = np.tanh(2 * (salience.mean(0) - 0.3))
    parts = [np.ones_like(length), shape, context, low, high, (low + high) * shape[1:2]]
    return np.vstack([*parts, strong * shape, strong * context, strong * low]).astype(np.float32)


@jax.jit
def _bind(ends: Array, weights: Array) -> Array:
    f = Dense(Links(ends, weights[None], _CLM_SIZE).interaction(jnp.ones(1)).matrix)
    annealing = clm.Annealing(start=0.3, scale=f.magnitude())
    solver = clm.Projected(steps=60, momentum=0.8, annealing=annealing)
    return clm.solve(f, 8, jax.random.key(0), solver=solver).labels


def group(
    graph: Graph, f: Float[np.ndarray, " links"], use_clm: bool = True
) -> Integer[np.ndarray, " n"]:
    """Each region's group under the interaction f × border length: the CLM, then the merge."""
    (a, b), count = graph.ends, len(graph.regions)
    # A wrong border costs more through a large region than around a small one.
    f = f + 0.3 * np.tanh(np.log(graph.regions[graph.ends, 0].min(0) / 1000) / 1.5).clip(0)
    weights, groups = f * graph.borders[:, 0], np.arange(count)
    if use_clm and count <= _CLM_SIZE:
        spare = 0, 4 * _CLM_SIZE - len(weights)  # a planar graph has under 3 n links
        layer = np.asarray(
            _bind(np.pad(graph.ends, ((0, 0), spare)), np.pad(np.float32(weights), spare))
        )
        same = (layer[a] == layer[b]) & (f > 0)
        joined = sparse.coo_array((np.ones(same.sum()), (a[same], b[same])), shape=(count, count))
        groups = connected_components(joined, directed=False)[1]
    areas = np.bincount(groups, graph.regions[:, 0])
    owner = contraction.owners(
        groups[a],
        groups[b],
        weights,
        np.ones(len(a), bool),
        areas,
        _SMALLEST * (count <= _CLM_SIZE),
    )
    return np.unique(owner[groups], return_inverse=True)[1]


class Hierarchy(NamedTuple):
    """Each superpixel's region after each stage, and each link's strength from 0 to 1."""

    regions: list[Integer[np.ndarray, " n"]]
    strength: Float[np.ndarray, " links"]


def climb(
    graph: Graph, coefficients: Float[Array, "stages k"], detail: float = 1.0, use_clm: bool = True
) -> Hierarchy:
    """A link's strength is its mean repulsion over the stages, counted while it is a border."""
    owner, link = np.arange(len(graph.regions)), np.arange(len(graph.borders))
    regions, strength = [], np.zeros(len(link), np.float32)
    for row, inhibition in zip(np.asarray(coefficients), INHIBITIONS, strict=True):
        f = row @ terms(graph)
        strength[link >= 0] += np.clip((1 - f) / 2, 0, 1)[link[link >= 0]] / len(INHIBITIONS)
        groups = group(graph, f - min(inhibition + 0.25 * np.log(detail), 1), use_clm)
        graph, fate = graph.merged(groups)
        owner, link = groups[owner], np.append(fate, -1)[link]
        regions.append(owner)
    return Hierarchy(regions, strength)


def sample_of(
    parts: Integer[np.ndarray, "h w"], graph: Graph, people: Sequence[np.ndarray]
) -> Sample:
    """`people` are masks of the superpixels' shape, with −1 where unlabelled."""
    y, x, _, a, b = borders(parts)
    link = np.unique(np.minimum(a, b) * len(graph.regions) + np.maximum(a, b), return_inverse=True)[
        1
    ]
    places = [(parts.ravel(), mask.ravel() + 1) for mask in people]
    overlaps = [sparse.coo_array((np.ones(parts.size), each)).toarray() for each in places]
    lines = [
        (ndimage.maximum_filter(mask, 5) != ndimage.minimum_filter(mask, 5))[y, x]
        for mask in people
    ]
    return Sample(graph, overlaps, np.bincount(link, np.mean(lines, 0)))


def _moments(samples: Sequence[Sample]) -> qco.Moments:
    """Pair conditions, f > κ within a region and f < −κ across two, from each person in turn.

    The vectors Z of one link differ only in sign between people, so they are summed here at once.
    """
    a, z, total = np.zeros((TERMS, TERMS)), np.zeros(TERMS), 0.0
    for graph, overlaps, drawn in samples:
        owners = np.stack([overlap.argmax(1)[graph.ends] for overlap in overlaps])
        signs = np.where(owners[:, 0] == owners[:, 1], -1, 1) * (
            owners.min(1) > 0
        )  # 0 is unlabelled
        values, weights = terms(graph), np.float32(graph.borders[:, 0] / 30) ** 0.75
        counted = weights * np.abs(signs).mean(0, dtype=np.float32)
        a += values * counted @ values.T
        lined = counted * (2 * drawn / graph.borders[:, 0] - 1)
        z += values @ np.float32((1 - _DRAWN) * weights * signs.mean(0) + _DRAWN * lined)
        total += counted.sum()
    return qco.Moments(*(jnp.asarray(each, float) for each in (a, z, total)))


def train(samples: Sequence[Sample], prior: Array | None = None) -> Float[Array, "stages k"]:
    """One QCO solve for each stage, drawn toward the prior's, or else the stage before."""
    rows = [jnp.zeros(TERMS)]
    for stage, inhibition in enumerate(INHIBITIONS):
        near = rows[-1] if prior is None else prior[stage]
        rows.append(qco.solve(_moments(samples), ridge=_RIDGE, prior=near))
        row = np.asarray(rows[-1])
        samples = [
            each.merged(group(each.graph, row @ terms(each.graph) - inhibition)) for each in samples
        ]
    return jnp.stack(rows[1:])
