"""The labelled sets that the experiments share. `docs/data.md` says how to lay them out."""

from pathlib import Path

import numpy as np

from jaxbind.io import read_image
from jaxbind.io.folders import pair_with_masks
from jaxbind.io.images import read_channels
from jaxbind.tasks.cells.planes.scaling import median_diameter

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


def _pixels(path: Path) -> np.ndarray:
    """A plane, or its channels last."""
    picture = read_channels(path)
    return np.moveaxis((picture.whole or picture).pixels, 0, -1).squeeze()


def read(folder: Path) -> Labelled:
    """Masks are taken as they are numbered, so that scores compare with published ones."""
    return [
        (_pixels(image), read_image(mask).pixels.astype(np.int32))
        for image, mask in pair_with_masks(folder / "images", folder / "masks")
    ]


def kinds(data: Path) -> dict[str, tuple[Labelled, Labelled]]:
    """The images of each kind to learn from, and those to score."""
    folders = sorted(folder.parent for folder in (data / "kinds").glob("*/learn"))
    return {folder.name: (read(folder / "learn"), read(folder / "score")) for folder in folders}


def tcells(data: Path) -> dict[str, tuple[Labelled, Labelled]]:
    train, test = (read(data / "tcells" / part) for part in ("train", "test"))
    return {"tcells": (train[:2], test), "tcells-all": (train, test)}


def split(labelled: Labelled) -> tuple[Labelled, Labelled]:
    """Training and validation images: every tenth by name is set aside."""
    return [pair for i, pair in enumerate(labelled) if i % 10], labelled[::10]


def like_groups(data: Path) -> dict[str, Labelled]:
    """Groups of like images with at least 15 cells each."""
    everything = [pair for pair in read(data / "dsb2018/train") if len(np.unique(pair[1])) > 15]
    return {
        name: [
            (image, mask)
            for image, mask in everything
            if mask.shape == shape and low <= median_diameter([mask]) < high
        ]
        for name, (shape, low, high) in _LIKE.items()
    }


def volumes(folder: Path) -> Labelled:
    pairs = pair_with_masks(folder / "images", folder / "masks")
    return [
        (read_image(image).pixels, read_image(mask).pixels.astype(np.int32))
        for image, mask in pairs
    ]
