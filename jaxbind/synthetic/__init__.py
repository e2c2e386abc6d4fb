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
from jaxbind.synthetic.curves import outlines
from jaxbind.synthetic.displays import contour_in_clutter, stimuli
from jaxbind.synthetic.motion import arm
from jaxbind.synthetic.textures import mosaic, texture

__all__ = [
    "FORMS",
    "LOOKS",
    "arm",
    "cell_shapes",
    "contour_in_clutter",
    "micrograph",
    "mosaic",
    "outlines",
    "stimuli",
    "texture",
    "tissue",
    "translocation",
    "volume",
]
