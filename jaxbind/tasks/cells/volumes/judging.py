"""Which groups of voxels are cells: the traits for a logistic regression, as in a plane."""

import numpy as np
from jaxtyping import Float, Integer

from jaxbind.tasks.cells.grouping.graph import Graph
from jaxbind.tasks.cells.networks.outputs import FIGURE
from jaxbind.tasks.cells.volumes.terms import to_centre
from jaxbind.tasks.cells.volumes.views import Views
from jaxbind.tasks.cells.volumes.volume import VOXELS_ACROSS

# A file holds one weight for each, in this order. Each is scaled to vary by about 1.
TRAITS = (
    "constant",
    "confidence in the planes",
    "confidence from the side",
    "light",
    "small",
    "large",
    "scatter",
    "off centre",
    "conflict",
    "bond",
    "small at the edge",
)
_TYPICAL_SIZE = np.pi * VOXELS_ACROSS**3 / 6


def traits(
    views: Views, graph: Graph, labels: Integer[np.ndarray, "a b c"]
) -> Float[np.ndarray, "labels traits"]:
    own, count = labels.ravel()[graph.pixels], labels.max() + 1
    voxels = np.bincount(own, minlength=count).clip(1)
    radius, size = np.cbrt(0.75 * voxels / np.pi), np.log(voxels / _TYPICAL_SIZE)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(own, values, count) / voxels

    seen = views.at(graph.pixels)
    odds = seen.outputs[..., FIGURE].clip(-4, 8)
    ways = np.array(to_centre(np.moveaxis(seen.outputs, 0, -1)), np.float32)
    places = np.array(np.unravel_index(graph.pixels, labels.shape))
    variance = sum(mean(centres**2) - mean(centres) ** 2 for centres in places + ways)
    off_centre = np.linalg.norm([mean(way) for way in ways], axis=0)
    strength, conflict, bond = map(mean, graph.tensions(labels))
    last = np.array(labels.shape)[:, None] - 1
    at_edge = mean(((places == 0) | (places == last)).any(0)) > 0
    columns = [
        np.ones(count),
        mean(odds[:, 0]) / 2 - 1,
        mean(odds[:, 1:].mean(1)) / 2 - 1,
        5 * mean(seen.light) - 3,
        np.minimum(size, 0),
        np.maximum(size, 0),
        np.minimum(4 * np.sqrt(np.maximum(variance, 0)) / radius, 4) - 1,
        np.minimum(4 * off_centre / radius, 4),
        2 * np.sqrt(10 * conflict / strength.clip(0.01)),
        np.sqrt(10 * bond / strength.clip(0.01)),
        at_edge * np.minimum(size, 0),
    ]
    return np.stack(columns, 1)
