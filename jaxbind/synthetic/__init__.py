"""Simulated images with their true groups."""

from jaxbind.synthetic.cells import (
    FORMS,
    LOOKS,
    cell_shapes,
    micrograph,
    tissue,
    translocation,
    volume,
)
from jaxbind.synthetic.curves import FAMILIES, outlines
from jaxbind.synthetic.displays import contour_in_clutter, stimuli
from jaxbind.synthetic.lineages import lineage_of, segmentation_errors, time_lapse
from jaxbind.synthetic.motion import arm
from jaxbind.synthetic.scenes import sprites, tetrominoes
from jaxbind.synthetic.textures import mosaic, texture

__all__ = [
    "FAMILIES",
    "FORMS",
    "LOOKS",
    "arm",
    "cell_shapes",
    "contour_in_clutter",
    "lineage_of",
    "micrograph",
    "mosaic",
    "outlines",
    "segmentation_errors",
    "sprites",
    "stimuli",
    "tetrominoes",
    "texture",
    "time_lapse",
    "tissue",
    "translocation",
    "volume",
]
