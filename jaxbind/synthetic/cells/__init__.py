"""Simulated cells: their shapes, and how microscopes show them."""

from jaxbind.synthetic.cells.microscope import LOOKS, micrograph
from jaxbind.synthetic.cells.plain import tissue
from jaxbind.synthetic.cells.shapes import FORMS, cell_shapes
from jaxbind.synthetic.cells.translocation import translocation
from jaxbind.synthetic.cells.volumes import volume

__all__ = ["FORMS", "LOOKS", "cell_shapes", "micrograph", "tissue", "translocation", "volume"]
