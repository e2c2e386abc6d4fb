"""From the oscillations to objects, without being told how many there are (ours)."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Integer
from scipy import ndimage, sparse
from scipy.optimize import linear_sum_assignment

from jaxbind.dynamics import contraction, oscillator
from jaxbind.tasks.drawings.ink import Figure
from jaxbind.tasks.drawings.model import SLOTS, Model, Scene, encode, paint

STEPS, SETTLING = 300, 100  # of a run, and of its start, which the read-out leaves out
_FEWEST = 7  # neurons in an object


class Look(NamedTuple):
    """What the oscillators make of a figure at one scale."""

    owners: Integer[np.ndarray, " n"]  # the object of each line pixel, from 0
    activity: Float[np.ndarray, "steps objects"]


def attraction(odds: Any, synchrony: Any) -> Any:
    """Between neurons of two areas. From NumPy's arrays or JAX's."""
    return odds + 3 * abs(odds).clip(max=2) * (synchrony - 0.57)


def objects(scene: Scene, activity: Float[np.ndarray, "steps n"]) -> Integer[np.ndarray, " n"]:
    """Each neuron's object, from 0; −1 for an empty place.

    Nearby neurons attract as far as they fire together, and are likely to lie on one object;
    those of one area repel. Only neighbours are compared, as a large outline need not be in one
    phase all round.
    """
    present = scene.chosen.ravel() > 0
    unit = activity[SETTLING:] / (np.linalg.norm(activity[SETTLING:], axis=0) + 1e-9)
    synchrony = unit.T @ unit
    first, link = np.nonzero(scene.odds.reshape(len(present), -1))
    second, odds = (
        each.reshape(len(present), -1)[first, link] for each in (scene.neighbours, scene.odds)
    )
    weights = attraction(odds, synchrony[first, second]) / 2  # each link is met from both ends
    one = np.arange(len(present))
    other = one // SLOTS * SLOTS + (one + 1) % SLOTS
    rivals = present & present[other]
    ends = np.concatenate([first, one[rivals]]), np.concatenate([second, other[rivals]])
    weights = np.concatenate([weights, -5 * (1.3 - synchrony[one, other][rivals])])
    owner = contraction.owners(*ends, weights, np.ones(len(weights), bool), 1 * present, _FEWEST)
    sizes = np.bincount(owner, present)
    whole = (sizes >= min(_FEWEST, sizes.max()))[owner] & present
    return np.where(whole, np.searchsorted(np.unique(owner[whole]), owner), -1)


def pixel_owners(
    figure: Figure, scene: Scene, owner: Integer[np.ndarray, " neurons"], model: Model
) -> Integer[np.ndarray, " n"]:
    """For each line pixel, the object whose neurons draw it most."""
    places, votes = figure.places(scene.shape), []
    for number in range(max(owner.max(), 0) + 1):
        drawn = paint(scene, np.reshape(owner == number, scene.chosen.shape), model)
        drawn = drawn + 0.01 * ndimage.gaussian_filter(drawn, 3)  # for ink that no neuron draws
        votes.append(ndimage.map_coordinates(drawn, places, order=1, mode="nearest"))
    return np.argmax(votes, 0)


def look(figure: Figure, room: float, model: Model, seed: int) -> Look:
    """Run the oscillators at one scale, and read them out."""
    scene = encode(figure.redrawn(room), model)
    inputs, key = (scene.chosen > 0).astype(np.float32), jax.random.key(seed)
    signals = oscillator.run(scene.network, inputs, key, constants=model.constants, steps=STEPS)
    activity = np.asarray(signals.activity).reshape(STEPS, -1)
    owner = objects(scene, activity)
    members = (owner == number for number in range(max(owner.max(), 0) + 1))
    means = [activity @ each / max(each.sum(), 1) for each in members]
    return Look(pixel_owners(figure, scene, owner, model), np.stack(means, 1))


def _overlap(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return sparse.coo_array((np.ones(len(one)), (one, other))).toarray()


def _agreement(one: np.ndarray, other: np.ndarray) -> float:
    table = _overlap(one, other)
    return float(table[linear_sum_assignment(-table)].sum())


def _shares(one: np.ndarray, other: np.ndarray) -> Float[np.ndarray, "ones others"]:
    """How each group of one labelling is spread over the other's."""
    table = _overlap(one, other)
    return table / np.maximum(table.sum(1, keepdims=True), 1)


def courses(labels: Integer[np.ndarray, " n"], looks: list[Look]) -> Float[np.ndarray, "steps k"]:
    """The activity of each labelled object, in the look that agrees most with the labels."""
    best = max(looks, key=lambda each: _agreement(labels, each.owners))
    shares = _shares(labels, best.owners).astype(np.float32)
    return best.activity[:, : shares.shape[1]] @ shares.T


def consensus(opinions: list[Integer[np.ndarray, " n"]]) -> tuple[int, Integer[np.ndarray, " n"]]:
    """The labelling that agrees most with the others, and the vote of all in its numbers."""
    backing = [sum(_agreement(one, other) for other in opinions) for one in opinions]
    best = int(np.argmax(backing))
    votes = 0.5 * np.eye(opinions[best].max() + 1)[opinions[best]]
    for other in opinions:
        votes += _shares(other, opinions[best])[other]
    return best, votes.argmax(1)
