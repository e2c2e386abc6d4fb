"""A simulated field of a translocation assay, whose true ratio is known."""

import numpy as np
from jaxtyping import Int, UInt16
from scipy import ndimage

from jaxbind.synthetic.cells.shapes import cell_shapes

_OFFSET = 100  # counts of the camera in the dark
_NUCLEUS = 0.4  # of a cell's area


def _nuclei(cells: np.ndarray) -> np.ndarray:
    """The part of each cell that lies deepest in it."""
    edge = ndimage.maximum_filter(cells, 3) != ndimage.minimum_filter(cells, 3)
    depth = ndimage.gaussian_filter(np.asarray(ndimage.distance_transform_edt(~edge)), 2)
    nuclei = np.zeros_like(cells)
    for number, box in enumerate(ndimage.find_objects(cells), 1):
        own = cells[box] == number
        deep = depth[box] >= np.quantile(depth[box][own], 1 - _NUCLEUS)
        nuclei[box][own & deep] = number
    return nuclei


def translocation(
    seed: int,
    ratio: float,
    shape: tuple[int, int] = (256, 256),
    *,
    diameter: float = 32.0,
    density: float = 0.4,
    blur: float = 0.5,
) -> tuple[UInt16[np.ndarray, "2 h w"], Int[np.ndarray, "h w"], Int[np.ndarray, "h w"]]:
    """An image of a protein and of a nuclear dye, in that order; its cells; and their nuclei.

    Args:
        ratio: of the protein's concentration in each nucleus to that in its cytoplasm.
        diameter: of a typical cell, in pixels.
        density: about the share of the image that cells cover.
        blur: the standard deviation of the optics' blur, in pixels.
    """
    rng = np.random.default_rng([seed, 3])
    cells = cell_shapes(seed, shape, diameter=diameter, density=density)
    nuclei = _nuclei(cells)
    protein, dye = rng.lognormal(np.log([[200], [600]]), 0.25, (2, cells.max() + 1))[:, cells]
    light = np.stack([protein * np.where(nuclei > 0, ratio, cells > 0), dye * (nuclei > 0)])
    counts = rng.poisson(ndimage.gaussian_filter(light, (0, blur, blur)) + 20)
    return (counts + rng.normal(_OFFSET, 3, counts.shape)).round().astype(np.uint16), cells, nuclei
