"""Fill in what sparse labels leave open, as far as a model is sure of it (ours).

All is at working scale. What a person drew is never changed.
"""

import numpy as np
from jaxtyping import Bool, Float, Integer

from jaxbind.tasks.cells.bases.base import Mask
from jaxbind.tasks.cells.grouping.binding import SMALLEST
from jaxbind.tasks.cells.grouping.graph import components
from jaxbind.tasks.cells.grouping.judging import Groups
from jaxbind.tasks.cells.planes.fill import Region, widened

_RIM = 2  # px around a cell that are background, unless another cell is there
_DOUBT = 2  # px around anything that may be a cell, which stay unlabelled
_SURE = 0.6  # the least self-coupling of sure ground; QCO aims at 1
_TAKEN = 0.25  # of a group's pixels; if more are labelled, the labels speak for it


def _may_be_cell(ground: Float[np.ndarray, "h w"], known: Region) -> Region:
    """The known cells show how much like the ground the model takes a cell to be. An undrawn
    one will look alike, so a model that is blind to them is trusted with almost no background."""
    inner = ~widened(~known, 1)
    doubted = np.percentile(ground[inner if inner.any() else known], 95) if known.any() else 1.0
    return widened(ground <= max(doubted, _SURE), _DOUBT)


def _filled(mask: Mask, added: Mask, ground: Region) -> Mask:
    """The mask, then the `added` cells, then the `ground`."""
    return np.select([mask >= 0, added > 0, ground], [mask, added, 0], -1)


def beside_cells(mask: Mask, found: Groups) -> Mask:
    """A drawn cell ends at its outline: beyond it is background, or a neighbour that the model
    found. Other cells that it found stay unlabelled, so that only drawn outlines are learned."""
    drawn = mask > 0
    rim = widened(drawn, _RIM)
    rest = components(found.labels * ~drawn)
    count = rest.max() + 1
    solid = np.bincount(rest[~widened(drawn, _RIM + 1)], minlength=count) >= 2 * SMALLEST
    touching = np.bincount(rest[rim], minlength=count) > 0
    neighbours = np.where((solid & touching)[rest] & (rest > 0), rest + max(mask.max(), 0), 0)
    return _filled(mask, neighbours, rim)


def around_cells(mask: Mask, found: Groups) -> Mask:
    """`beside_cells`, and all that is clearly background."""
    beside = beside_cells(mask, found)
    return np.where((beside < 0) & ~_may_be_cell(found.ground, mask > 0), 0, beside)


def with_sure_cells(
    mask: Mask, completed: Mask, groups: Mask, sure: Bool[np.ndarray, " groups"]
) -> Mask:
    """A `completed` mask, and the `sure` groups with the background around them.

    On a few drawn cells alone a network forgets the others, and begins to break them up. Without
    their background, or with doubtful groups too, it learns its own mistakes.
    """
    labelled = np.bincount(groups[(completed > 0) | (mask == 0)], minlength=len(sure))
    free = sure & (labelled < _TAKEN * np.bincount(groups.ravel()))
    adopted = free[groups] & (groups > 0) & (mask < 0) & (completed <= 0)
    around = widened(adopted, _RIM + 1) & (groups == 0) & (completed < 0)
    return np.select([adopted, around], [groups + max(completed.max(), 0), 0], completed)


def from_strokes(mask: Mask, found: Groups, right: Integer[np.ndarray, " groups"]) -> Mask:
    """The cells found under strokes are taken whole, and those on background strokes dropped."""
    painted = mask > 0
    adopted = found.labels * (right == 1)[found.labels] * (mask != 0)
    # A stroke that reaches out of a cell widens it; one in no cell is all that is known of its own.
    strokes = np.maximum(mask, 0)
    owner = np.arange(strokes.max() + 1) + found.labels.max()
    covered = painted & (adopted > 0)
    owner[strokes[covered]] = adopted[covered]
    cells = np.where(painted & ~covered, owner[strokes], adopted)
    other_cells = (found.labels > 0) & (right != 0)[found.labels]
    rim = widened(adopted > 0, _RIM) & ~other_cells & ~widened(painted & ~covered, _RIM)
    ground = rim | (right == 0)[found.labels] | ~_may_be_cell(found.ground, painted)
    return _filled(np.where(painted, cells, mask), cells, ground)
