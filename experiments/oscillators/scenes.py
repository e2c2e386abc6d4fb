"""Scenes of outlines. Learning, tuning and testing draw on separate seeds."""

import numpy as np

from jaxbind import synthetic
from jaxbind.metrics import matched_accuracy

LEARNING, TUNING, DESCENT, TEST = 0, 20_000, 30_000, 50_000


def draw(
    first: int, count: int, side: int = 30, objects: int = 2, width: float = 1.5
) -> np.ndarray:
    return np.stack(
        [synthetic.outlines(first + n, side, objects, width=width) for n in range(count)]
    )


def truth(objects: np.ndarray) -> np.ndarray:
    """The object of each outline pixel that lies on one only, else −1."""
    return np.where((objects > 0.5).sum(0) == 1, objects.argmax(0), -1)


def accuracy(scenes: np.ndarray, labels: np.ndarray | list[np.ndarray]) -> float:
    return float(
        np.mean([matched_accuracy(truth(s), x) for s, x in zip(scenes, labels, strict=True)])
    )
