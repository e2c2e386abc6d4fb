"""From the oscillations to objects, without being told how many there are (ours)."""

import numpy as np
from jaxtyping import Float, Integer
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from jaxbind.dynamics import contraction
from jaxbind.tasks.drawings.model import SLOTS, Scene

SETTLING = 100  # steps
_FEWEST = 7  # neurons in an object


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
    together = synchrony[first, second] - 0.57
    weights = (odds + 3 * np.minimum(np.abs(odds), 2) * together) / 2
    one = np.arange(len(present))
    other = one // SLOTS * SLOTS + (one + 1) % SLOTS
    rivals = present & present[other]
    ends = np.concatenate([first, one[rivals]]), np.concatenate([second, other[rivals]])
    weights = np.concatenate([weights, -5 * (1.3 - synchrony[one, other][rivals])])
    owner = contraction.owners(*ends, weights, np.ones(len(weights), bool), 1 * present, _FEWEST)
    sizes = np.bincount(owner, present)
    whole = (sizes >= min(_FEWEST, sizes.max()))[owner] & present
    return np.where(whole, np.searchsorted(np.unique(owner[whole]), owner), -1)


def consensus(opinions: list[Integer[np.ndarray, " n"]]) -> tuple[int, Integer[np.ndarray, " n"]]:
    """The labelling that agrees most with the others, and the vote of all in its numbers."""

    def overlap(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return sparse.coo_array((np.ones(len(one)), (one, other))).toarray()

    def agreement(table: np.ndarray) -> float:
        return float(table[linear_sum_assignment(-table)].sum())

    backing = [sum(agreement(overlap(one, other)) for other in opinions) for one in opinions]
    best = int(np.argmax(backing))
    votes = 0.5 * np.eye(opinions[best].max() + 1)[opinions[best]]
    for other in opinions:
        table = overlap(other, opinions[best])
        votes += (table / np.maximum(table.sum(1, keepdims=True), 1))[other]
    return best, votes.argmax(1)
