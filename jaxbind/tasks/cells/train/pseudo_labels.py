"""Fill in what sparse labels leave open, as far as a model is sure of it (ours).

All is at working scale. What a person drew is never changed.
"""

import numpy as np
from jaxtyping import Bool, Float, Integer

from jaxbind.tasks.cells.affinity.graph import components
from jaxbind.tasks.cells.affinity.problems import Mask
from jaxbind.tasks.cells.instances.partition import SMALLEST
from jaxbind.tasks.cells.preprocess.fill import Region, widened
from jaxbind.tasks.cells.tiling import Cells

_RIM = 2  # px around a cell that are background, unless another cell is there
_DOUBT = 2  # px around anything that may be a cell, which stay unlabelled
_SURE = 0.6  # the least field of sure background; QCO aims at 1
_TAKEN = 0.25  # of an object's pixels; if more are labelled, the labels speak for it


def _may_be_cell(background: Float[np.ndarray, "h w"], known: Region) -> Region:
    """The known cells show how much like the background the model takes a cell to be. An undrawn
    one will look alike, so a model that is blind to them is trusted with almost no background."""
    inner = ~widened(~known, 1)
    doubted = np.percentile(background[inner if inner.any() else known], 95) if known.any() else 1.0
    return widened(background <= max(doubted, _SURE), _DOUBT)


def _filled(mask: Mask, added: Mask, background: Region) -> Mask:
    """The mask, then the `added` cells, then the background."""
    return np.select([mask >= 0, added > 0, background], [mask, added, 0], -1)


def beside_cells(mask: Mask, found: Mask) -> Mask:
    """A drawn cell ends at its outline: beyond it is background, or a neighbour that the model
    found. Other cells that it found stay unlabelled, so that only drawn outlines are learned."""
    drawn = mask > 0
    rim = widened(drawn, _RIM)
    rest = components(found * ~drawn)
    count = rest.max() + 1
    solid = np.bincount(rest[~widened(drawn, _RIM + 1)], minlength=count) >= 2 * SMALLEST
    touching = np.bincount(rest[rim], minlength=count) > 0
    neighbours = np.where((solid & touching)[rest] & (rest > 0), rest + max(mask.max(), 0), 0)
    return _filled(mask, neighbours, rim)


def around_cells(mask: Mask, found: Cells) -> Mask:
    """`beside_cells`, and all that is clearly background."""
    beside = beside_cells(mask, found.labels)
    return np.where((beside < 0) & ~_may_be_cell(found.background, mask > 0), 0, beside)


def with_sure_cells(
    mask: Mask, completed: Mask, objects: Mask, sure: Bool[np.ndarray, " objects"]
) -> Mask:
    """A `completed` mask, and the `sure` objects with the background around them.

    On a few drawn cells alone a network forgets the others, and begins to break them up. Without
    their background, or with doubtful objects too, it learns its own mistakes.
    """
    labelled = np.bincount(objects[(completed > 0) | (mask == 0)], minlength=len(sure))
    free = sure & (labelled < _TAKEN * np.bincount(objects.ravel()))
    adopted = free[objects] & (objects > 0) & (mask < 0) & (completed <= 0)
    around = widened(adopted, _RIM + 1) & (objects == 0) & (completed < 0)
    return np.select([adopted, around], [objects + max(completed.max(), 0), 0], completed)


def from_strokes(mask: Mask, found: Cells, right: Integer[np.ndarray, " objects"]) -> Mask:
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
    background = rim | (right == 0)[found.labels] | ~_may_be_cell(found.background, painted)
    return _filled(np.where(painted, cells, mask), cells, background)
