"""How well each group meets its own consistency conditions."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from jaxbind.tasks.cells.grouping.judging import Groups
from jaxbind.tasks.cells.planes.tiles import Window


@dataclasses.dataclass(frozen=True, eq=False)
class Doubt:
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


def margins(groups: Groups) -> Float[np.ndarray, " labels"]:
    """The lesser of two means: by how much a group's pixels beat the ground, and by how much its
    pairs attract within it and repel across its outline. None counts for more than κ = 1."""
    graph, count = groups.graph, groups.labels.max() + 1
    assert graph is not None
    own, others = groups.labels.ravel()[graph.pixels], graph.neighbours(groups.labels)
    lead = np.minimum(-groups.ground.ravel()[graph.pixels], 1)
    figure = np.bincount(own, lead, count) / np.bincount(own, minlength=count).clip(1)

    linked = graph.weights != 0
    held = np.minimum(np.where(others == own, graph.weights, -graph.weights), 1)[linked]
    ends = np.broadcast_to(own, linked.shape)[linked], others[linked]
    total = sum(np.bincount(end, held, count) for end in ends)
    pairs = total / np.maximum(sum(np.bincount(end, minlength=count) for end in ends), 1)
    return np.minimum(figure, pairs)
