"""Simulated images with their true groups."""

from jaxbind.synthetic.cells import tissue
from jaxbind.synthetic.curves import outlines
from jaxbind.synthetic.displays import contour_in_clutter, stimuli
from jaxbind.synthetic.motion import arm
from jaxbind.synthetic.textures import mosaic, texture

__all__ = ["arm", "contour_in_clutter", "mosaic", "outlines", "stimuli", "texture", "tissue"]
