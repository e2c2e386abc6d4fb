"""The labelled sets that the experiments share. `docs/data.md` says how to lay them out."""

from pathlib import Path

import numpy as np
from skimage.io import imread

Labelled = list[tuple[np.ndarray, np.ndarray]]
EMBRYO_STEP = 2.19  # pixels between planes, which their files do not say

# Like images in DSB 2018's training split: their shape, and the range of their cells' diameter.
_LIKE = {
    "DSB small": ((256, 256), 9, 12.5),
    "DSB clumped": ((256, 256), 18, 26),
    "DSB crowded": ((520, 696), 25, 31),
    "DSB noisy": ((512, 640), 0, 99),
    "DSB large": ((360, 360), 40, 60),
}


def diameter(mask: np.ndarray) -> float:
    """Of a disc with the median area of the cells that the image's edge does not cut."""
    numbers, areas = np.unique(mask[mask > 0], return_counts=True)
    whole = ~np.isin(numbers, np.concatenate([mask[0], mask[-1], mask[:, 0], mask[:, -1]]))
    return float(2 * np.sqrt(np.median(areas[whole] if whole.sum() >= 3 else areas) / np.pi))


def names(folder: Path) -> list[str]:
    return sorted(path.name for path in (folder / "images").iterdir())


def read(folder: Path, which: slice = slice(None)) -> Labelled:
    """Images, with any channels last, and the masks of the same names.

    Masks are taken as they are numbered, so that scores compare with published ones.
    """
    return [
        (imread(folder / "images" / name), imread(folder / "masks" / name).astype(np.int32))
        for name in names(folder)[which]
    ]


def kinds(data: Path) -> dict[str, tuple[Labelled, Labelled]]:
    """The images of each kind to learn from, and those to score."""
    folders = sorted(folder.parent for folder in (data / "kinds").glob("*/learn"))
    return {folder.name: (read(folder / "learn"), read(folder / "score")) for folder in folders}


def tcells(data: Path) -> dict[str, tuple[Labelled, Labelled]]:
    train, test = (read(data / "tcells" / part) for part in ("train", "test"))
    return {"tcells": (train[:2], test), "tcells-all": (train, test)}


def validation(name: str) -> slice:
    """The images of a training set that the shipped models do not learn from."""
    if name == "open/bacteria":  # it is one image
        return slice(0)
    return slice(None, None, 5 if name.startswith("open/") else 10)


def training(data: Path, name: str) -> Labelled:
    labelled = read(data / name)
    held_back = range(len(labelled))[validation(name)]
    return [pair for index, pair in enumerate(labelled) if index not in held_back]


def like_groups(data: Path) -> dict[str, Labelled]:
    """Groups of like images with at least 15 cells each."""
    everything = [pair for pair in read(data / "dsb2018/train") if len(np.unique(pair[1])) > 15]
    return {
        name: [
            (image, mask)
            for image, mask in everything
            if mask.shape == shape and low <= diameter(mask) < high
        ]
        for name, (shape, low, high) in _LIKE.items()
    }
