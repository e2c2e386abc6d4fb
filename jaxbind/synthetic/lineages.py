"""Cells that move, grow, divide and die, with their true lineage.

Every cell is a capsule: a segment with a radius, which for a round cell is short. Cells push each
other apart, drift with a smooth flow and wander. A seed draws all the rates, over wide ranges.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast, get_args

import numpy as np
from jaxtyping import Float, Integer
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.segmentation import clear_border

Kind = Literal["nuclei", "tissue", "rods"]

_RADIUS = {"nuclei": 7.0, "tissue": 10.0, "rods": 4.5}  # px, of a typical cell
_BEYOND = 30  # px around the image in which cells live on, so that they leave and enter
_SETTLING = 4  # frames before the first


class TimeLapse(NamedTuple):
    """A movie, its labels, and a row for each track: number, first frame, last frame, parent."""

    images: Float[np.ndarray, "frames *space"]
    labels: Integer[np.ndarray, "frames *space"]
    lineage: Integer[np.ndarray, "tracks 4"]


@dataclass(frozen=True)
class _Rates:
    """What differs from movie to movie. Rates are for one frame, and lengths are in radii."""

    growth: float  # of the logarithm of a cell's size
    variety: float  # of the sizes at which cells divide
    asymmetry: float  # of a division
    death: float
    wander: float
    persistence: float
    flow: float
    stage: float  # the stage's jitter
    flicker: float  # of a cell's outline
    turning: float
    elongation: float
    parting: float  # how far sisters jump apart
    loss: float  # of size in a division, as chromatin condenses
    filling: float  # the share of the field that cells cover at first
    synchronous: bool
    whole_only: bool  # whether cells that touch the edge are left out

    @classmethod
    def draw(cls, rng: np.random.Generator, kind: Kind) -> "_Rates":
        def between(low: float, high: float) -> float:
            return float(np.exp(rng.uniform(np.log(low), np.log(high))))

        nuclei, rods = kind == "nuclei", kind == "rods"
        growth = between(0.08, 0.4) if rods else between(0.015, 0.06 if nuclei else 0.15)
        filling = {"nuclei": between(0.04, 0.4), "tissue": 1.0, "rods": 0.0}[kind]
        return cls(
            growth=growth,
            variety=rng.uniform(0.08, 0.25),
            asymmetry=between(0.03, 0.15),
            death={"nuclei": between(0.001, 0.02), "tissue": 1.2 * growth, "rods": 0.0}[kind],
            wander=between(0.08, 0.25 / filling**0.5 if nuclei else 0.9 if rods else 0.35),
            persistence=rng.uniform(0, 0.9),
            flow=0.0 if rods else between(0.03, 0.6),
            stage=between(0.02, 0.6),
            flicker=between(0.01, 0.08) if rods else between(0.02, 0.2),
            turning=between(0.02, 0.15) if rods else between(0.05, 0.6),
            elongation=rng.uniform(2.5, 5) if rods else between(0.1, 0.7),
            parting=rng.uniform(0, 1) if nuclei else 0.0,
            loss=rng.uniform(0, 0.35) if nuclei else 0.0,
            filling=filling,
            synchronous=nuclei and rng.random() < 0.15,
            whole_only=rng.random() < 0.3,
        )


def _records(cells: np.ndarray) -> np.recarray:
    return cast(np.recarray, cells.view(np.recarray))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-9)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", first, second)


class _Culture:
    """The living cells, as a record array. A cell's size is near 1 when it is half grown."""

    def __init__(self, rng: np.random.Generator, kind: Kind, shape: tuple[int, ...], frames: int):
        self.rng, self.kind, self.rates = rng, kind, _Rates.draw(rng, kind)
        self.axes, self.radius, self.extent = len(shape), _RADIUS[kind], np.array(shape, float)
        self.parents = [0]  # of each number
        self.waves = rng.normal(0, 1 / (10 * self.radius), (6, self.axes))
        self.currents = rng.normal(0, self.rates.flow * self.radius / 2, (6, self.axes))
        self.phases = rng.uniform(0, 2 * np.pi, 6)
        self.cells = self._seeded(frames)
        self._push_apart(20)

    def _seeded(self, frames: int) -> np.recarray:
        rng, rates, world = self.rng, self.rates, self.extent + 2 * _BEYOND
        if self.kind == "rods":  # a few colonies, which end by covering half the field
            count = max(2, int(self.extent.prod() / 28**self.axes / np.exp(rates.growth * frames)))
            colonies = self.extent * rng.uniform(0.3, 0.7, (rng.integers(1, 4), self.axes))
            centres = rng.choice(colonies, count) + rng.normal(
                0, 4 * count**0.5, (count, self.axes)
            )
        else:
            count = max(2, int(rates.filling * world.prod() / (1.8 * self.radius) ** self.axes))
            centres = rng.uniform(0, world, (count, self.axes)) - _BEYOND
        vectors = [(name, float, self.axes) for name in ("centre", "axis", "velocity")]
        numbers = [(name, float) for name in ("size", "limit", "vigour", "light", "look")]
        cells = np.zeros(count, [("number", int), ("dying", bool), *vectors, *numbers]).view(
            np.recarray
        )
        cells.centre, cells.axis = centres, _unit(rng.normal(size=centres.shape))
        cells.light = rng.lognormal(0, rng.uniform(0.05, 0.4), count)
        self._begin(cells, parents=np.zeros(count, int))
        youth = rng.uniform(0, np.log(2), count)
        if rates.synchronous:
            youth = rates.growth * (rng.uniform(0.4, 0.9) * frames + rng.normal(0, 0.6, count))
        cells["size"] = cells.limit * np.exp(-youth)
        return cells

    def _begin(self, cells: np.recarray, parents: np.ndarray) -> None:
        cells.number = len(self.parents) + np.arange(len(cells))
        self.parents += parents.tolist()
        cells.limit = 1.4 * self.rng.lognormal(0, self.rates.variety, len(cells))
        cells.vigour = self.rng.lognormal(0, 0.02 if self.rates.synchronous else 0.15, len(cells))

    def capsules(self, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The radius, and half the segment's length, of cells of these sizes."""
        if self.kind == "rods":
            half = self.radius * np.maximum((self.rates.elongation + 0.8) * size - 0.8, 0.05)
            return np.full(len(size), self.radius), half
        radius = self.radius * (size / (1 + self.rates.elongation)) ** (1 / self.axes)
        return radius, self.rates.elongation * radius

    def _push_apart(self, steps: int) -> None:
        cells = self.cells
        centre, axis = cells.centre.copy(), cells.axis.copy()
        radius, half = self.capsules(cells["size"])
        for _ in range(steps if len(cells) > 1 else 0):
            i, j = KDTree(centre).query_pairs(2.2 * (radius + half).max(), output_type="ndarray").T
            apart, cosine = centre[j] - centre[i], _dot(axis[i], axis[j])
            on_i, on_j = _dot(apart, axis[i]), _dot(apart, axis[j])
            s = np.clip(
                (on_i - cosine * on_j + 0.005 * on_i) / (1.01 - cosine**2), -half[i], half[i]
            )
            t = np.clip(s * cosine - on_j, -half[j], half[j])  # the segments' closest points
            s = np.clip(t * cosine + on_i, -half[i], half[i])
            between = apart + t[:, None] * axis[j] - s[:, None] * axis[i]
            depth = 1.1 * (radius[i] + radius[j]) - np.linalg.norm(between, axis=1)
            push = 0.3 * np.maximum(depth, 0)[:, None] * _unit(between)
            for ends, lever, force in (i, s, -push), (j, t, push):
                np.add.at(centre, ends, force)
                np.add.at(axis, ends, force * (1.5 * lever / (half + radius)[ends] ** 2)[:, None])
            axis = _unit(axis)
        cells.centre, cells.axis = centre, axis

    def _divide(self) -> None:
        rng, rates, cells = self.rng, self.rates, self.cells
        ripe = (cells["size"] > cells.limit) & ~cells.dying
        mothers = _records(cells[ripe])
        radius, half = self.capsules(mothers["size"])
        share = np.clip(rng.normal(0.5, rates.asymmetry / 2, len(mothers)), 0.25, 0.75)
        daughters = []
        for side, own in (1, share), (-1, 1 - share):
            each = _records(mothers.copy())
            self._begin(each, mothers.number)
            each["size"] *= own * (1 - rates.loss)
            reach = (radius + half) * (1 - own) + rates.parting * radius
            each.centre += side * reach[:, None] * each.axis
            each.velocity += side * 0.5 * rates.parting * self.radius * each.axis
            each.axis = _unit(each.axis + rng.normal(0, 0.05 + rates.turning, each.axis.shape))
            daughters.append(each)
        self.cells = _records(np.concatenate([cells[~ripe], *daughters]))

    def advance(self) -> None:
        """One frame."""
        rng, rates = self.rng, self.rates
        self._divide()
        cells, count = self.cells, len(self.cells)
        cells.dying |= rng.random(count) < rates.death
        kicks = rng.normal(0, rates.wander * self.radius, cells.centre.shape)
        cells.velocity = (
            rates.persistence * cells.velocity + (1 - rates.persistence**2) ** 0.5 * kicks
        )
        self.phases += rng.normal(0, 0.4, len(self.phases))
        cells.centre += cells.velocity * cells.vigour[:, None] ** 3
        cells.centre += np.sin(cells.centre @ self.waves.T + self.phases) @ self.currents
        cells.axis = _unit(cells.axis + rng.normal(0, rates.turning, cells.axis.shape))
        cells.look = 0.5 * cells.look + rng.normal(0, rates.flicker, count)
        cells.light *= rng.lognormal(0, 0.02 + rates.flicker / 4, count)

        growth = np.where(cells.dying, -rng.uniform(0.1, 0.5, count), rates.growth * cells.vigour)
        stages = 1 + int(40 * rates.growth) if self.kind == "rods" else 1
        for _ in range(stages):  # rods would grow through each other in one step
            cells["size"] *= np.exp(growth / stages)
            self._push_apart(8 if self.kind == "rods" else 3)
        gone = cells.dying & ((cells["size"] < 0.3) | (rng.random(count) < 0.25))
        gone |= np.any(np.abs(cells.centre - self.extent / 2) > self.extent / 2 + _BEYOND, 1)
        self.cells = _records(cells[~gone])


def _smooth_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    coarse = rng.normal(size=[length // 12 + 2 for length in shape])
    return np.asarray(ndimage.zoom(coarse, np.divide(shape, coarse.shape), order=1))


def _draw(culture: _Culture, shape: tuple[int, ...], stage: np.ndarray) -> np.ndarray:
    """Each pixel goes to the cell that it lies deepest in. In a tissue, cells fill the gaps."""
    cells, rates = culture.cells, culture.rates
    radius, half = culture.capsules(cells["size"] * np.exp(cells.look))
    swelling = 1.7 if culture.kind == "tissue" else 1.0
    ripple = culture.radius * (0.04 + rates.flicker)
    grid = np.stack(
        [axis + ripple * _smooth_noise(culture.rng, shape) for axis in np.indices(shape)], -1
    )
    labels, best = np.zeros(shape, np.int32), np.full(shape, swelling)
    centres, reaches = cells.centre + stage, swelling * radius + half + 2
    lows, highs = (np.maximum(centres + side * reaches[:, None], 0).astype(int) for side in (-1, 1))
    for k, (number, axis) in enumerate(zip(cells.number, cells.axis, strict=True)):
        box = tuple(map(slice, lows[k], highs[k] + 1))
        offset = grid[box] - centres[k]
        offset -= np.clip(offset @ axis, -half[k], half[k])[..., None] * axis
        depth = np.sqrt(_dot(offset, offset)) / radius[k]
        deeper = depth < best[box]
        labels[box][deeper], best[box][deeper] = number, depth[deeper]
    labels[np.bincount(labels.ravel())[labels] < 12] = 0
    return clear_border(labels) if rates.whole_only else labels


def lineage_of(
    labels: Integer[np.ndarray, "frames *space"], parents: Mapping[int, int]
) -> Integer[np.ndarray, "tracks 4"]:
    """The lineage table of labels whose numbers persist, given the parents of some numbers.

    A parent that the labels never show becomes 0.
    """
    spans: dict[int, list[int]] = {}
    for time, frame in enumerate(labels):
        for number in np.unique(frame[frame > 0]).tolist():
            spans.setdefault(number, [time, time])[1] = time
    shown = {number: parent for number, parent in parents.items() if parent in spans}
    rows = [(number, *span, shown.get(number, 0)) for number, span in sorted(spans.items())]
    return np.array(rows, int).reshape(-1, 4)


def time_lapse(
    seed: int, kind: Kind = "nuclei", frames: int = 12, shape: tuple[int, ...] = (256, 256)
) -> TimeLapse:
    """A movie of wandering `nuclei`, of a packed `tissue`, or of growing colonies of `rods`.

    `shape` is a plane's or a volume's. The stage jitters, and now and then it jumps.
    """
    if kind not in get_args(Kind):
        raise ValueError(f"kind must be one of {', '.join(get_args(Kind))}, not {kind!r}")
    rng = np.random.default_rng(seed)
    culture = _Culture(rng, kind, shape, frames + _SETTLING)
    for _ in range(_SETTLING):
        culture.advance()
    images, labels = np.zeros((frames, *shape), np.float32), np.zeros((frames, *shape), np.int32)
    for time in range(frames):
        culture.advance()
        jitter = 2.0 if rng.random() < 0.04 else culture.rates.stage
        labels[time] = _draw(culture, shape, rng.normal(0, jitter * culture.radius / 2, len(shape)))
        light = np.zeros(len(culture.parents))
        light[culture.cells.number] = culture.cells.light
        inner = ndimage.minimum_filter(labels[time], 3) == ndimage.maximum_filter(labels[time], 3)
        glow = ndimage.gaussian_filter(light[labels[time]] * (0.3 + 0.7 * inner), 0.8)
        images[time] = 0.1 + 0.4 * glow + rng.normal(0, 0.015, shape)
    return TimeLapse(images, labels, lineage_of(labels, dict(enumerate(culture.parents))))


def _cut(frame: np.ndarray, number: int, new: int) -> None:
    """Give the `new` number to two fifths of a cell, across its long axis."""
    pixels = np.argwhere(frame == number)
    offsets = pixels - pixels.mean(0)
    along = offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1]
    frame[tuple(pixels[along > np.quantile(along, 0.6)].T)] = new


def _absorb(frame: np.ndarray, number: int) -> None:
    """Give a cell to the neighbour that it touches most, if there is one."""
    cell = frame == number
    around = frame[ndimage.maximum_filter(cell, 7) & ~cell]
    if around.any():
        frame[cell] = np.bincount(around[around > 0]).argmax()


def segmentation_errors(
    seed: int,
    labels: Integer[np.ndarray, "frames *space"],
    lineage: Integer[np.ndarray, "tracks 4"],
    share: float = 0.05,
) -> tuple[Integer[np.ndarray, "frames *space"], Integer[np.ndarray, "spoiled 4"]]:
    """Tracked labels and their lineage, with a `share` of the cells dropped, split or merged.

    The smaller part of a split cell is a track of one frame. A dropped cell has a gap in its
    track, and so has one that was merged into its neighbour.
    """
    rng, labels = np.random.default_rng(seed), labels.astype(np.int32)
    unused = itertools.count(labels.max() + 1)
    for frame in labels:
        for number, box in enumerate(ndimage.find_objects(frame), 1):
            if box is None or rng.random() >= share:
                continue
            near = frame[tuple(slice(max(side.start - 3, 0), side.stop + 3) for side in box)]
            error = rng.choice(["drop", "split", "merge"])
            if error == "drop":
                near[near == number] = 0
            elif error == "split":
                _cut(near, number, next(unused))
            else:
                _absorb(near, number)
    return labels, lineage_of(labels, dict(lineage[:, [0, 3]]))
