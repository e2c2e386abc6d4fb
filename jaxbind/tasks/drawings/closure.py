"""Closure: from the groups that the oscillators offer, the outlines that draw the ink (ours).

Where two lines run along each other, no pair of neurons can tell whether they cross. Only the
whole outlines can: each must close and bend little, and together they must leave no ink over.
"""

import itertools

import numpy as np
from jaxtyping import Complex, Float, Integer
from scipy import ndimage
from scipy.spatial import KDTree

from jaxbind.tasks.drawings import outlines
from jaxbind.tasks.drawings.ink import Figure
from jaxbind.tasks.drawings.outlines import AtPoints, Ink, Outlines

_PRICE, _TYPICAL_COST = 2.0, 0.5  # in squared ink: of an outline, and of its typical bending
_MOST_MISFIT = 0.2  # of the ink
_MOST_OUTLINES = 8
_BEAM, _TRIED = 12, 3  # sets of one size that are kept, and that are polished
_ROUNDS, _POLISHING = 3, 4  # of changes to the best set, and steps after each


def _ink_of(picture: Float[np.ndarray, "h w"], width: float, bending: float) -> Ink:
    y, x = np.nonzero(ndimage.binary_dilation(picture > 0.3))
    stiffness = _TYPICAL_COST / max(bending, 0.1)  # even among circles an outline may bend a little
    points = (y + 1j * x).astype(np.complex64)
    return Ink(
        picture, points, picture[y, x].astype(np.float32), 0.5 + width / 2, stiffness, _PRICE
    )


def _astray(some: Outlines, ink: Ink) -> Float[np.ndarray, " outlines"]:
    """The ink that each outline would draw on blank paper."""
    places = outlines.trace(some)
    under = ndimage.map_coordinates(ink.picture, [np.real(places), np.imag(places)], order=1)
    lengths = np.abs(places - np.roll(places, 1, 1))
    return 2 * np.sum(lengths * np.maximum(1 - 2 * under, 0), 1)


def _costs(some: Outlines, ink: Ink) -> Float[np.ndarray, " outlines"]:
    return ink.price + ink.stiffness * outlines.bending(some) + _astray(some, ink)


def _misdrawn(drawn: Float[np.ndarray, "*sets points"], ink: Ink) -> Float[np.ndarray, "*sets"]:
    return np.sum((drawn - ink.amounts) ** 2, -1)


def _totals(sets: list[Outlines], ink: Ink) -> Float[np.ndarray, " sets"]:
    every, starts = np.vstack(sets), np.cumsum([0, *map(len, sets[:-1])])
    nearest = np.minimum.reduceat(outlines.distances(every, ink.points), starts)
    return _misdrawn(ink.drawn(nearest), ink) + np.add.reduceat(_costs(every, ink), starts)


def _combined(pool: Outlines, ink: Ink) -> list[Outlines]:
    """By a beam search, the cheapest few sets of the best size, and of the sizes next to it."""
    drawn, costs = ink.drawn(outlines.distances(pool, ink.points)), _costs(pool, ink)
    beams, least = [np.zeros((1, 0), int)], [np.inf]
    while np.argmin(least) == len(least) - 1 < _MOST_OUTLINES:
        beam = beams[-1]
        together = np.maximum(drawn[beam].max(1, initial=0)[:, None], drawn)
        totals = _misdrawn(together, ink) + costs + costs[beam].sum(1, keepdims=True)
        # One set is reached in several orders, and with near twins, at about one total.
        cheapest = np.unique(totals.round(), return_index=True)[1][:_BEAM]
        kept, added = np.divmod(cheapest, len(pool))
        beams.append(np.column_stack([beam[kept], added]))
        least.append(totals.min())
    return [pool[members] for beam in beams[1:][-3:] for members in beam[:_TRIED]]


def _contacts(one: Outlines, other: Outlines, ink: Ink) -> Complex[np.ndarray, " contacts"]:
    """The places where two outlines cross or touch."""
    places = outlines.trace(one)[0]
    gaps = outlines.distances(other, places)[0]
    return places[(gaps == ndimage.minimum_filter1d(gaps, 7, mode="wrap")) & (gaps < ink.edge)]


def _changed(chosen: Outlines, ink: Ink) -> list[Outlines]:
    """Sets in which two outlines swap their arcs between two contacts, one is drawn anew through
    what the others leave, or one is added."""
    drawn = ink.drawn(outlines.distances(chosen, ink.points))
    changes: list[tuple[list[int], list[AtPoints]]] = []  # which go, and the ink of those that come
    for gone in [[], *([n] for n in range(len(chosen)))]:
        others = np.delete(drawn, gone, 0).max(0, initial=0)
        changes.append((gone, [np.maximum(ink.amounts - others, 0)]))
    for a, b in itertools.combinations(range(len(chosen)), 2):
        for start, end in itertools.combinations(_contacts(chosen[[a]], chosen[[b]], ink), 2):
            left = ((ink.points - start) * np.conj(end - start)).imag > 0
            changes.append(([a, b], list(np.where(left, drawn[[a, b]], drawn[[b, a]]))))
    new = iter(outlines.through(np.vstack([wanted for _, wanted in changes]), ink))
    return [
        np.vstack([np.delete(chosen, gone, 0), *itertools.islice(new, len(wanted))])
        for gone, wanted in changes
    ]


def _adapted(first: Ink, chosen: Outlines) -> Ink:
    """Lines that run together make the first measure of their width too large. And the rougher
    the lines, the dearer an outline must be, or a second would be hired to mend the first."""
    nearest = outlines.distances(chosen, first.points).min(0)
    flank = (first.amounts > 0.1) & (first.amounts < 0.9) & (nearest < first.edge + 1)
    ink = first
    if flank.sum() > 10 * len(chosen):
        ink = first._replace(edge=float(np.median((nearest + first.amounts)[flank])))
    near = nearest < ink.edge + 0.5
    roughness = float(np.sum((ink.drawn(nearest) - ink.amounts)[near] ** 2)) / len(chosen)
    return ink._replace(price=ink.price + roughness)


def _misfit(chosen: Outlines, ink: Ink) -> float:
    """The share of the ink that is left far from all outlines, or drawn on blank paper."""
    far = outlines.distances(chosen, ink.points).min(0) > ink.edge + 0.3
    wrong = ink.amounts[far].sum() + _astray(chosen, ink).sum()
    return float(wrong / ink.amounts.sum())


def _search(groups: AtPoints, first: Ink) -> tuple[Outlines, Ink]:
    pool, ink = outlines.through(groups * first.amounts, first), first
    chosen, sets = pool[:0], []
    for _ in range(_ROUNDS + 1):
        changed = [chosen, *_changed(chosen, ink)] if len(chosen) else []
        sets = outlines.polish(changed + _combined(pool, ink), ink, _POLISHING)
        chosen = sets[_totals(sets, ink).argmin()]
        pool, ink = np.vstack([pool, *sets]), _adapted(first, chosen)
    return chosen, ink


def close(
    figure: Figure, opinions: list[Integer[np.ndarray, " n"]], bending: float
) -> Integer[np.ndarray, " n"] | None:
    """The outline of each line pixel, from 0; or None if no few outlines draw the figure.

    Each group in each of the `opinions` on these pixels starts an outline.
    """
    if min(len(np.unique(owners)) for owners in opinions) > _MOST_OUTLINES:
        return None
    ink = _ink_of(*figure.faithful(), bending)
    places = figure.places(ink.picture.shape)
    nearest = KDTree(places.T).query(np.stack([np.real(ink.points), np.imag(ink.points)], 1))[1]
    groups = np.vstack([owners[nearest] == np.unique(owners)[:, None] for owners in opinions])
    chosen, ink = _search(groups, ink)
    if _misfit(chosen, ink) > _MOST_MISFIT:
        return None
    points = (places[0] + 1j * places[1]).astype(np.complex64)
    return np.argmin([outlines.distances(one[None], points)[0] for one in chosen], 0)


def typical_bending(pictures: list[tuple[Float[np.ndarray, "h w"], float]]) -> float | None:
    """Of single objects, each with its lines' width; or None if most are no smooth outline."""
    bendings = []
    for picture, width in pictures:
        ink = _ink_of(picture, width, bending=5.0)  # supple, so that the ink decides
        (fitted,) = outlines.polish([outlines.through(ink.amounts[None], ink)], ink, 2 * _POLISHING)
        if _misfit(fitted, ink) <= _MOST_MISFIT:
            bendings.append(outlines.bending(fitted)[0])
    return float(np.mean(bendings)) if len(bendings) > len(pictures) / 2 else None
