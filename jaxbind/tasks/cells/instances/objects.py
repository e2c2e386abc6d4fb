"""From a tile's affinities to its objects, and from those to cells."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer
from scipy import ndimage

from jaxbind.tasks.cells.affinity.base import Affinity
from jaxbind.tasks.cells.affinity.graph import components
from jaxbind.tasks.cells.instances import packed
from jaxbind.tasks.cells.instances.classifier import Classifier
from jaxbind.tasks.cells.instances.features import members_of
from jaxbind.tasks.cells.tiling import Cells


class Objects(NamedTuple):
    """All parts of a tile's foreground, whether they are cells or not."""

    labels: Integer[np.ndarray, "*grid"]
    background: Float[np.ndarray, "*grid"]  # negative on the foreground
    areas: Integer[np.ndarray, " labels"]
    features: Float[np.ndarray, "labels features"]  # as their classifier measures them

    def kept(self, classifier: Classifier) -> Bool[np.ndarray, " labels"]:
        return classifier.keeps(self.features, self.areas)

    def cells(
        self, classifier: Classifier, vouched: Bool[np.ndarray, " labels"] | None = None
    ) -> Cells:
        """Those that it takes for cells, or that other evidence has `vouched` for; under the same
        numbers, and with their holes filled."""
        kept = self.kept(classifier) if vouched is None else self.kept(classifier) | vouched
        labels, background = self.labels * kept[self.labels], self.background.copy()
        _fill_holes(labels, background)
        return Cells(labels, background, classifier.scores(self.features))


def find_objects(
    affinity: Affinity,
    classifier: Classifier,
    diameter: float,
    partition: packed.Partition = packed.partition,
) -> Objects:
    """Part the graph, and measure the parts. `diameter` is the cells' in the image itself."""
    labels = partition(affinity.graph)
    members = members_of(affinity, labels)
    return Objects(
        labels, affinity.background, members.total(), classifier.measure(members, diameter)
    )


def _fill_holes(labels: np.ndarray, background: np.ndarray) -> None:
    """Give each cell the background that it alone encloses, in place."""
    gaps = components(labels == 0)
    for number, box in enumerate(ndimage.find_objects(gaps), 1):
        if all(
            side.start > 0 and side.stop < size for side, size in zip(box, gaps.shape, strict=True)
        ):
            around = tuple(slice(side.start - 1, side.stop + 1) for side in box)
            hole = gaps[around] == number
            shore = labels[around][ndimage.binary_dilation(hole) & ~hole]
            if (shore == shore[0]).all():
                labels[around][hole], background[around][hole] = shore[0], -1
