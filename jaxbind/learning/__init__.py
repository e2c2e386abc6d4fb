"""Ways to learn lateral interactions from labelled patterns."""

from jaxbind.learning import losses, qco
from jaxbind.learning.conditions import (
    Conditions,
    Example,
    PairConditions,
    PaperConditions,
    Rows,
    stack,
)
from jaxbind.learning.learners import Training, fit

__all__ = [
    "Conditions",
    "Example",
    "PairConditions",
    "PaperConditions",
    "Rows",
    "Training",
    "fit",
    "losses",
    "qco",
    "stack",
]
