"""Read images together with their masks, from folders, files or arrays."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io.files import PathLike
from jaxbind.io.folders import pair_with_masks
from jaxbind.io.images import Image, Source, read_image
from jaxbind.io.masks import read_mask

Sources = Source | Sequence[Source]


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def pair_up(
    first: Any, second: Any, by_name: Callable[[PathLike, PathLike], list]
) -> list[tuple[Any, Any]]:
    """Pair two folders or files by name, and two lists in order."""
    if is_path(first) and is_path(second):
        return by_name(first, second)
    first, second = (side if isinstance(side, list | tuple) else [side] for side in (first, second))
    if len(first) != len(second) or not first:
        raise InputError(
            f"give two lists of one length above 0, not {len(first)} and {len(second)}"
        )
    return list(zip(first, second, strict=True))


def read_labelled(
    images: Sources,
    masks: Sources,
    *,
    channel: int | None = None,
    stack: bool = False,
    unlabelled: int | None = None,
) -> tuple[list[Image], list[np.ndarray]]:
    """Read two folders or files paired by name, or two lists of paths or arrays.

    The options are those of `read_image` and `read_mask`. Each mask must hold a cell.
    """
    pictures, labels = [], []
    for index, (image, mask) in enumerate(pair_up(images, masks, pair_with_masks)):
        pictures.append(read_image(image, channel, stack=stack))
        labels.append(read_mask(mask, pictures[-1].pixels.shape, unlabelled=unlabelled))
        if not (labels[-1] > 0).any():
            name = mask if is_path(mask) else f"mask {index}"
            raise InputError(f"{name}: has no cell; number the cells from 1, with 0 for background")
    return pictures, labels
