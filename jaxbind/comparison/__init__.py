"""Compare the learners: the same labelled cells, the same basis and the same tuning for each."""

from jaxbind.comparison.pictures import plot
from jaxbind.comparison.trials import LEARNERS, REFINERS, Trial, compare

__all__ = ["LEARNERS", "REFINERS", "Trial", "compare", "plot"]
