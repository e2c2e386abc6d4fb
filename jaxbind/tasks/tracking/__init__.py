"""Follow cells through time, and learn how from a few tracked frames."""

from jaxbind.tasks.tracking.api import Score, read, score
from jaxbind.tasks.tracking.exports import write_ctc
from jaxbind.tasks.tracking.model import Model
from jaxbind.tasks.tracking.tracks import Tracks

__all__ = ["Model", "Score", "Tracks", "read", "score", "write_ctc"]
