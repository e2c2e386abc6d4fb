"""Ways to learn lateral interactions from labelled patterns."""

from jaxbind.learning import correlation, hebbian, losses, qco
from jaxbind.learning.conditions import (
    Conditions,
    Example,
    PairConditions,
    PaperConditions,
    Rows,
    stack,
)
from jaxbind.learning.layer import CLMLayer, Grouping
from jaxbind.learning.learners import fit
from jaxbind.learning.settings import Report, Training

__all__ = [
    "CLMLayer",
    "Conditions",
    "Example",
    "Grouping",
    "PairConditions",
    "PaperConditions",
    "Report",
    "Rows",
    "Training",
    "correlation",
    "fit",
    "hebbian",
    "losses",
    "qco",
    "stack",
]
