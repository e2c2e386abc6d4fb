"""Contours and regions of photographs: the macrocolumn network, and the CLM on superpixels."""

from jaxbind.tasks.contours.api import Model, Segmentation, coil_weights, learn, segment, watch
from jaxbind.tasks.contours.batch import segment_files
from jaxbind.tasks.contours.network import Contours, collinear_weights, complete, descend

__all__ = [
    "Contours",
    "Model",
    "Segmentation",
    "coil_weights",
    "collinear_weights",
    "complete",
    "descend",
    "learn",
    "segment",
    "segment_files",
    "watch",
]
