"""Texture segmentation with the CLM: the published model, and our learned one."""

from jaxbind.features.texture import gabor_channels
from jaxbind.tasks.textures.api import learn, segment
from jaxbind.tasks.textures.batch import segment_files
from jaxbind.tasks.textures.model import Model
from jaxbind.tasks.textures.slides import (
    SEARCHED,
    Binding,
    Constants,
    describe,
    interaction,
    published,
)

__all__ = [
    "SEARCHED",
    "Binding",
    "Constants",
    "Model",
    "describe",
    "gabor_channels",
    "interaction",
    "learn",
    "published",
    "segment",
    "segment_files",
]
