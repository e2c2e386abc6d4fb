"""How well each object meets its own consistency conditions."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from jaxbind.tasks.cells.affinity.base import Affinity
from jaxbind.tasks.cells.affinity.problems import Mask
from jaxbind.tasks.cells.tiling import Window


@dataclasses.dataclass(frozen=True, eq=False)
class UncertainObject:
    """A group of pixels that the model is unsure of, whether or not it shows it as a cell.

    Attributes:
        margin: by which its consistency conditions hold, on average. QCO aims at 1.
        point: (y, x), within it.
        box: the rows and the columns that it spans.
        inside: its pixels in that box.
    """

    margin: float
    point: tuple[int, int]
    box: Window
    inside: Bool[np.ndarray, "rows columns"] = dataclasses.field(repr=False)
    _shape: tuple[int, ...] = dataclasses.field(repr=False)

    @property
    def region(self) -> Bool[np.ndarray, "h w"]:
        """Its pixels in the image, as a stroke for any correction."""
        region = np.zeros(self._shape, bool)
        region[self.box] = self.inside
        return region

    def holds(self, point: tuple[int, int]) -> bool:
        y, x = (at - side.start for at, side in zip(point, self.box, strict=True))
        rows, columns = self.inside.shape
        return 0 <= y < rows and 0 <= x < columns and bool(self.inside[y, x])


def margins(affinity: Affinity, labels: Mask) -> Float[np.ndarray, " labels"]:
    """The lesser of two means: by how much an object's pixels beat the background, and by how much
    its pairs attract within it and repel across its outline. None counts for over κ = 1."""
    graph, count = affinity.graph, labels.max() + 1
    own, others = labels.ravel()[graph.pixels], graph.neighbours(labels)
    lead = np.minimum(-affinity.background.ravel()[graph.pixels], 1)
    foreground = np.bincount(own, lead, count) / np.bincount(own, minlength=count).clip(1)

    linked = graph.weights != 0
    held = np.minimum(np.where(others == own, graph.weights, -graph.weights), 1)[linked]
    ends = np.broadcast_to(own, linked.shape)[linked], others[linked]
    total = sum(np.bincount(end, held, count) for end in ends)
    pairs = total / np.maximum(sum(np.bincount(end, minlength=count) for end in ends), 1)
    return np.minimum(foreground, pairs)
