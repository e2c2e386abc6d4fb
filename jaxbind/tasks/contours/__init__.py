"""Contours and regions of photographs: the macrocolumn network, and the CLM on superpixels."""

from jaxbind.features.edges import Edges
from jaxbind.tasks.contours.api import Model, Segmentation, coil_weights, learn, segment, watch
from jaxbind.tasks.contours.batch import segment_files
from jaxbind.tasks.contours.linking import link
from jaxbind.tasks.contours.network import (
    Contours,
    collinear_weights,
    complete,
    descend,
    find_edges,
)

__all__ = [
    "Contours",
    "Edges",
    "Model",
    "Segmentation",
    "coil_weights",
    "collinear_weights",
    "complete",
    "descend",
    "find_edges",
    "learn",
    "link",
    "segment",
    "segment_files",
    "watch",
]
