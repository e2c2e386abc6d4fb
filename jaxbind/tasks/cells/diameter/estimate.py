"""The diameter at which a model segments an image."""

import numpy as np

from jaxbind.tasks.cells.diameter import voting
from jaxbind.tasks.cells.diameter.search import search
from jaxbind.tasks.cells.encoders.size import read_sizes
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.preprocess.normalise import Normalised


def two_diameters(model: CellModel, plane: Normalised) -> voting.Sizes:
    """The typical one by the model's size model, and any other that many cells have."""
    as_input = model.cell_basis.network_input  # once: to bind a method, Equinox walks the network

    def read(windows: np.ndarray, inside: np.ndarray) -> np.ndarray:
        return np.asarray(read_sizes(model.size_model, np.stack([*map(as_input, windows)]), inside))

    if not model.cell_basis.general:
        return voting.estimate_sizes(read, plane.pixels, voting.NARROW)
    votes = voting.estimate_sizes(read, plane.pixels, voting.WIDE)
    return votes._replace(typical=search(model.segmenter(), plane, votes.typical))


def typical_diameter(model: CellModel, image: Normalised) -> float:
    """The model's own, unless it estimates one for each image."""
    if model.size_model is None and model.diameter is not None:
        return model.diameter
    return float(np.median([two_diameters(model, x).typical for x in image.typical_planes()]))
