"""The tracked movies under DATA/tracks, and their parts for learning and for reporting."""

from pathlib import Path

import numpy as np
import tifffile
from skimage.draw import disk

from jaxbind import synthetic

LEARNING_LINKS = {"epidermis": 5, "ecoli": 15, "nuclei": 28}

Movie = tuple[np.ndarray, np.ndarray]  # labels whose numbers persist, and their lineage


def _with_lineage(labels: np.ndarray, folder: Path) -> Movie:
    """The rows of the folder's table, cut to the frames that `labels` has."""
    rows = np.loadtxt(folder / "tracked.txt", int)
    return labels, synthetic.lineage_of(labels, dict(rows[:, [0, 3]]))


def part(data: Path, name: str, frames: slice) -> Movie:
    folder = data / "tracks" / name
    return _with_lineage(tifffile.imread(folder / "tracked.tif")[frames], folder)


def learning(data: Path, name: str, every: int = 1) -> Movie:
    return part(data, name, slice(0, LEARNING_LINKS[name] + 1, every))


def reporting(data: Path, name: str) -> Movie:
    return part(data, name, slice(LEARNING_LINKS[name], None))


def myoblasts(data: Path, frames: range) -> Movie:
    """The set has only points, which become discs, at half its scale."""
    folder = data / "tracks" / "myoblasts"
    points = np.loadtxt(folder / "points.csv", delimiter=",", skiprows=1)
    labels = np.zeros((len(frames), 520, 696), np.uint16)
    for plane, frame in zip(labels, frames, strict=True):
        for _, track, y, x in points[points[:, 0] == frame]:
            plane[disk((y / 2, x / 2), 4, shape=plane.shape)] = track
    return _with_lineage(labels, folder)


def renumbered(labels: np.ndarray) -> np.ndarray:
    """With other numbers in each frame, drawn by chance, as a segmenter gives them."""
    rng = np.random.default_rng(0)
    return np.stack([np.r_[0, 1 + rng.permutation(labels.max())][frame] for frame in labels])
