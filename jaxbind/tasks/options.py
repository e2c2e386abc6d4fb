"""What the tasks check and say alike."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxbind.errors import InputError
from jaxbind.io import read_picture
from jaxbind.io.files import PathLike


def _check_range(flag: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{flag} must be from {low} to {high}, not {value}")


def check_seed(seed: int) -> None:
    _check_range("--seed", seed, 0, 2**31 - 1)


def check(method: str, detail: float) -> None:
    if method not in ("learned", "published"):
        raise ValueError(f"method must be learned or published, not {method!r}")
    _check_range("--detail", detail, 0.01, 100)


def counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'s' * int(count != 1)}"


def labelled(
    images: Sequence[PathLike | ArrayLike], masks: Sequence[ArrayLike], stacks: bool = False
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each picture with its regions numbered from 0, and −1 where it is unlabelled."""
    if len(images) != len(masks) or not len(images):
        raise InputError(
            f"there are {len(images)} images and {len(masks)} masks; give one for each"
        )
    for number, (image, mask) in enumerate(zip(images, map(np.asarray, masks), strict=True)):
        rgb = read_picture(image)
        shape = mask.shape[-2:] if stacks else mask.shape
        if shape != rgb.shape[:2] or mask.dtype.kind not in "biu" or not (mask >= 0).any():
            raise InputError(
                f"mask {number} must hold integers, not all negative, in its image's shape "
                f"{rgb.shape[:2]}; it has {mask.dtype} in {mask.shape}"
            )
        yield rgb, np.where(mask >= 0, np.searchsorted(np.unique(mask[mask >= 0]), mask), -1)
