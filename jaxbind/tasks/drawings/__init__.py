"""Line drawings parted by the oscillator network: the published setting, and mixed pixels."""

from jaxbind.tasks.drawings.api import Oscillation, learn, segment
from jaxbind.tasks.drawings.batch import segment_files
from jaxbind.tasks.drawings.descent import descend
from jaxbind.tasks.drawings.model import Model
from jaxbind.tasks.drawings.paper import SEARCHED, Attention, Published

__all__ = [
    "SEARCHED",
    "Attention",
    "Model",
    "Oscillation",
    "Published",
    "descend",
    "learn",
    "segment",
    "segment_files",
]
