"""Masks of simulated cells: round, packed, rod-shaped, long or branched."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Complex, Float, Int
from skimage import measure

from jaxbind.synthetic.cells.sampler import Sampler

Form = Literal["round", "packed", "rods", "long", "branched"]
FORMS: tuple[Form, ...] = get_args(Form)
_TRIES = 24  # places for each cell


class _Style(NamedTuple):
    """What the cells of one image share."""

    spread: float  # of the logarithm of their size
    aspect: float
    clustering: float  # the share that is placed against another cell
    turning: float  # radians by which such a cell turns away from the other
    tightness: float  # how near two come, where 1 is touching
    growth: float  # by which they swell once placed
    piling: float  # how far one can cover another, in diameters
    warp: float
    roughness: float


class _Cell(NamedTuple):
    """Tapering limbs in the complex plane, and the discs that other cells keep away from."""

    ends: Complex[np.ndarray, "limbs 2"]
    radii: Float[np.ndarray, "limbs 2"]
    discs: Complex[np.ndarray, " discs"]
    disc_radii: Float[np.ndarray, " discs"]
    stretch: float = 1.0  # along the real axis
    webbing: float = 0.0  # px over which the limbs blend


def _style(sampler: Sampler, form: Form) -> _Style:
    style = _Style(
        spread=sampler.uniform(0.08, 0.3),
        aspect=sampler.uniform(0.08, 0.4),
        clustering=sampler.uniform(0.2, 0.95),
        turning=sampler.factor(0.2, 3),
        tightness=sampler.uniform(0.62, 0.95),
        growth=1.0,
        piling=sampler.maybe(0.4, 0.05, 0.3),
        warp=sampler.uniform(0.01, 0.06),
        roughness=sampler.maybe(0.5, 0.005, 0.03),
    )
    if form == "packed":
        return style._replace(clustering=0.97, growth=sampler.uniform(1.15, 1.6), piling=0.0)
    if form == "rods":
        return style._replace(
            aspect=sampler.uniform(2.2, 6.5),
            clustering=min(1, sampler.uniform(0.7, 1.15)),
            turning=sampler.factor(0.06, 0.5),
            tightness=sampler.uniform(0.82, 0.95),
            growth=1 + sampler.maybe(0.6, 0.05, 0.35),  # pressed together in a colony
            piling=0.0,
            warp=style.warp / 3,
            roughness=0.0,
        )
    return style._replace(aspect=sampler.uniform(3, 9)) if form == "long" else style


def _chain(points: np.ndarray) -> np.ndarray:
    return np.stack([points[:-1], points[1:]], 1)


def _round(sampler: Sampler, style: _Style, size: float) -> _Cell:
    stretch = float(np.exp(abs(sampler.rng.normal(0, style.aspect))))
    discs = size / 2 * (stretch - 1 / stretch) * np.array([-1, 1], complex)
    radii = np.full(2, size / 2 / stretch**0.7)
    return _Cell(np.zeros((1, 2), complex), np.full((1, 2), size / 2), discs, radii, stretch)


def _rod(sampler: Sampler, style: _Style, size: float) -> _Cell:
    """Bacteria differ in length, and hardly in width."""
    radius = sampler.diameter / 2 / (1 + 4 * (style.aspect - 1) / np.pi) ** 0.5
    half = radius * max(0.2, style.aspect * (size / sampler.diameter) ** 1.3 - 1)
    discs = np.linspace(-half, half, int(1.5 * half / radius) + 2).astype(complex)
    return _Cell(discs[None, [0, -1]], np.full((1, 2), radius), discs, np.full(len(discs), radius))


def _spindle(sampler: Sampler, style: _Style, size: float) -> _Cell:
    aspect = style.aspect * sampler.factor(0.5, 1.5)
    radius, places = 0.8 * size / aspect**0.5, np.linspace(-1, 1, 7)
    spine = radius * aspect * (places + 1j * sampler.rng.normal(0, 0.15) * places**2)
    thickest = sampler.uniform(-0.4, 0.4)
    profile = np.exp(-(((places - thickest) / sampler.uniform(0.4, 0.9)) ** 2))
    radii = np.maximum(radius * profile * sampler.rng.lognormal(0, 0.15, 7), 0.05 * size)
    return _Cell(_chain(spine), _chain(radii), spine, radii)


def _star(sampler: Sampler, style: _Style, size: float) -> _Cell:
    """A body with tapering processes, each bent once; some end in a fan."""
    rng, count, body = sampler.rng, sampler.rng.integers(2, 6), size * sampler.uniform(0.3, 0.45)
    ways = np.exp(2j * np.pi * (np.arange(count) + rng.normal(0, 0.2, count)) / count)
    lengths = size * rng.lognormal(np.log(0.45 + 0.8 * style.aspect), 0.35, count)
    elbows = ways * lengths
    tips = elbows + ways * np.exp(1j * rng.normal(0, 0.4, count)) * lengths * rng.random(count)
    middle = body * rng.uniform(0.15, 0.6, count)
    last = np.where(rng.random(count) < 0.15, middle, 0.03 * size)
    ends = np.concatenate([np.stack([0 * elbows, elbows], 1), np.stack([elbows, tips], 1)])
    inner = np.stack([np.full(count, 0.85 * body), middle], 1)
    radii = np.concatenate([inner, np.stack([middle, last], 1)])
    discs, disc_radii = np.append(0, 0.8 * elbows), np.append(1.3 * body, 0.7 * middle)
    return _Cell(ends, radii, discs, disc_radii, webbing=size * sampler.uniform(0.01, 0.06))


_MAKERS = {"round": _round, "packed": _round, "rods": _rod, "long": _spindle, "branched": _star}


def _placed(
    sampler: Sampler, form: Form, style: _Style, count: int
) -> Iterator[tuple[_Cell, complex, complex]]:
    """Up to `count` cells, each with its place and its turn. One that can touches many others."""
    rng, (h, w) = sampler.rng, sampler.shape
    discs, radii, turns = np.empty(0, complex), np.empty(0), np.empty(0, complex)
    for _ in range(count):
        odd = form in ("long", "branched") and sampler.chance(0.1)  # rounded up, as in mitosis
        size = sampler.diameter * rng.lognormal(0, style.spread) * (0.65 if odd else 1)
        cell = _round(sampler, style._replace(aspect=0.1), size) if odd else None
        cell = cell or _MAKERS[form](sampler, style, size)
        place = rng.uniform(0, w, _TRIES) + 1j * rng.uniform(0, h, _TRIES)
        turn = np.exp(2j * np.pi * rng.random(_TRIES))
        against = len(discs) > 0 and sampler.chance(style.clustering)
        if against:
            other, own = rng.integers(len(discs), size=_TRIES), rng.integers(len(cell.discs))
            gap = (radii[other] + cell.disc_radii[own]) * (style.tightness + 0.04)
            way = turn
            turn = turns[other] * np.exp(1j * rng.normal(0, style.turning, _TRIES))
            if form == "rods":  # side by side, or end to end
                way = turns[other] * 1j ** rng.integers(4, size=_TRIES)
            place = discs[other] + gap * way - cell.discs[own] * turn
        tried = place[:, None] + turn[:, None] * cell.discs
        nearness = np.abs(tried[..., None] - discs) / (cell.disc_radii[:, None] + radii)
        free = nearness.min((1, 2), initial=np.inf) >= style.tightness
        free &= (np.abs(place.real - w / 2) < 0.55 * w) & (np.abs(place.imag - h / 2) < 0.55 * h)
        best = np.argmax(free * (1 + against * (nearness < 1.15).sum((1, 2))))
        if free[best]:
            discs, radii = np.append(discs, tried[best]), np.append(radii, cell.disc_radii)
            turns = np.append(turns, np.full(len(cell.discs), turn[best]))
            yield cell, place[best], turn[best]


def _depth(cell: _Cell, points: Complex[np.ndarray, "h w"], growth: float) -> np.ndarray:
    """About how far inside the cell each point lies."""
    points = np.real(points) / cell.stretch + 1j * cell.stretch * np.imag(points)
    start, end = cell.ends.T.astype(np.complex64)[..., None, None]
    first, last = growth * cell.radii.T.astype(np.float32)[..., None, None]
    along = np.clip(((points - start) / (end - start + 1e-6)).real, 0, 1)
    depths = first + along * (last - first) - np.abs(points - start - along * (end - start))
    deepest = depths.max(0)
    if cell.webbing:
        deepest += cell.webbing * np.log(np.exp((depths - deepest) / cell.webbing).sum(0))
    return deepest


def _largest_pieces(labels: np.ndarray, smallest: float) -> np.ndarray:
    """Keep each cell's largest piece, and number them from 1."""
    pieces = np.asarray(measure.label(labels, connectivity=1))
    areas = np.bincount(pieces.ravel())
    owner, largest = np.zeros(len(areas), int), np.zeros(labels.max() + 1, int)
    owner[pieces] = labels
    np.maximum.at(largest, owner, areas)
    kept = (owner > 0) & (areas == largest[owner]) & (areas >= smallest)
    return (np.cumsum(kept, dtype=np.int32) * kept)[pieces]


def cell_shapes(
    seed: int,
    shape: tuple[int, int] = (256, 256),
    *,
    form: Form = "round",
    diameter: float = 24.0,
    density: float = 0.5,
) -> Int[np.ndarray, "h w"]:
    """A mask of simulated cells, numbered from 1, for `micrograph` to show.

    Args:
        seed: also sets what the cells share, such as how long they are and how they cluster.
        shape: height and width.
        form: one of `FORMS`.
        diameter: about that of a disc with a typical cell's area, in pixels.
        density: about the share of the image that cells would cover if all found room.
    """
    if form not in FORMS:
        raise ValueError(f"form must be one of {', '.join(FORMS)}, not {form!r}")
    if not (diameter >= 2 and 0 <= density <= 2 and min(shape) >= 1):
        raise ValueError("diameter must be 2 or more, density from 0 to 2, and shape positive")
    sampler = Sampler(np.random.default_rng([seed, 1]), tuple(shape), float(diameter))
    style = _style(sampler, form)
    y, x = np.indices(shape, np.float32)
    bend = style.warp * (sampler.field(0.22) + 1j * sampler.field(0.22))
    points = (x + 1j * y + diameter * bend).astype(np.complex64)
    ripple = style.roughness * diameter * sampler.field(sampler.uniform(0.04, 0.1))
    labels, best = np.zeros(shape, np.int32), np.full(shape, -np.inf, np.float32)
    count = round(1.1 * density * labels.size / (np.pi * diameter**2 / 4))
    for number, (cell, place, turn) in enumerate(_placed(sampler, form, style, count), 1):
        ends = place + turn * cell.ends * cell.stretch
        reach = style.growth * cell.radii.max() * cell.stretch + 0.25 * diameter
        window = tuple(
            slice(max(0, int(axis.min() - reach)), max(0, int(axis.max() + reach)))
            for axis in (ends.imag, ends.real)
        )
        local = (points[window] - complex(place)) / complex(turn)
        depth = _depth(cell, local, style.growth) + ripple[window]
        claim = depth + style.piling * diameter * sampler.rng.normal()
        won = (depth > 0) & (claim > best[window])
        labels[window][won], best[window][won] = number, claim[won]
    return _largest_pieces(labels, 0.03 * diameter**2)
