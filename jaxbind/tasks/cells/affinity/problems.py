"""The learning problems that a basis poses. `train/solve.py` solves them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Integer, PyTree

from jaxbind.learning import Conditions, Example, PaperConditions, Training
from jaxbind.tasks.cells import tiling

PATCH = 40  # px: images are cut into examples of this side

Pixels = Float[np.ndarray, "channels *grid"]  # normalised, and at the working scale
Mask = Integer[np.ndarray, "*grid"]  # cells from 1, background 0, unlabelled −1
Patch = tuple[np.ndarray, np.ndarray]  # features, and flat labels


class Encoded(NamedTuple):
    """A labelled tile with a basis's features, which are computed once for all who need them."""

    pixels: Pixels
    features: PyTree
    mask: Mask
    linked: bool = True  # whether a cell in a volume keeps its number from plane to plane


class Objective(eqx.Module):
    """What is minimised, with the settings that suit it."""

    conditions: Conditions
    ridge: Array | float  # toward the prior
    ridge_per_condition: float = 0.0
    training: Training = Training()  # for the learners that iterate
    cold_start: Array | None = None  # for those too, if not the prior
    damping: Array | float = 1.0  # scales coefficients that were learned without the dynamics


class Problem(NamedTuple):
    """For one run of a basis's coefficients."""

    objective: Objective
    patches: Callable[[Sequence[Encoded]], Iterable[Patch]]
    examples: Callable[..., Example]  # from stacked patches


class _EitherLayer(PaperConditions):
    """The foreground is the free layer of a patch that has only background. With no rival, that
    patch would set no condition."""

    def check(self, examples: Example) -> None:
        """A patch that has foreground needs no free layer."""


FOREGROUND_CONDITIONS = _EitherLayer(layers=2, free=1)


def cut(
    features: Float[np.ndarray, "h w channels"], labels: Integer[np.ndarray, "h w"]
) -> Iterator[Patch]:
    """The patches that hold any label."""
    for window, _ in tiling.cover(labels.shape, PATCH, 0):
        part = labels[window]
        if (part >= 0).any():
            widths = [(0, PATCH - size) for size in part.shape]
            yield (
                np.pad(features[window], [*widths, (0, 0)], mode="edge"),
                np.pad(part, widths, constant_values=-1).ravel().astype(np.int32),
            )
