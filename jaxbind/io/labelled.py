"""Read images together with their masks, from folders, files or arrays."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io.decoders.contents import Scene
from jaxbind.io.files import PathLike, about
from jaxbind.io.folders import pair_with_masks
from jaxbind.io.images import (
    MOST_CHANNELS,
    Channels,
    Image,
    Source,
    read_channels,
    read_image,
    take,
)
from jaxbind.io.masks import read_drawn
from jaxbind.io.results import is_annotation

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


def _labels(index: int, mask: Any, shape: tuple[int, ...], axes: str, **options: Any) -> np.ndarray:
    name = str(mask) if is_path(mask) else f"mask {index}"
    labels = read_drawn(mask, shape, axes, **options)
    if not (labels > 0).any() and not is_annotation(mask):
        advice = "number the cells from 1, with 0 for background"
        if options["strokes"]:
            advice = "paint the background with label 1 and the cells with label 2"
        raise InputError(f"{name}: has no cell; {advice}")
    return labels


def read_labelled(
    images: Sources,
    masks: Sources,
    *,
    channel: int | None = None,
    stack: bool = False,
    unlabelled: int | None = None,
    partial: bool = False,
    strokes: bool = False,
    volume: bool = False,
) -> tuple[list[Image], list[np.ndarray]]:
    """Read two folders or files paired by name, or two lists of paths or arrays.

    The options are those of `read_image` and `read_mask`. Each mask must hold a cell.
    """
    options = {"unlabelled": unlabelled, "partial": partial, "strokes": strokes, "volume": volume}
    pictures, labels = [], []
    for index, (image, mask) in enumerate(pair_up(images, masks, pair_with_masks)):
        picture = read_image(image, channel, stack=stack)
        pictures.append(picture)
        labels.append(_labels(index, mask, picture.pixels.shape, picture.axes, **options))
    return pictures, labels


def _alike(pictures: list[Channels], names: list[str]) -> list[Channels]:
    """The same channels of each image, though one of them be blank in some."""
    choices = {picture.channels or (0,) for picture in pictures}
    if len(choices) == 1 or all(len(choice) == 1 for choice in choices):
        return pictures
    shared = sorted(set().union(*choices))[:MOST_CHANNELS]
    alike = []
    for picture, name in zip(pictures, names, strict=True):
        with about(f"{name}, unlike other images"):
            alike.append(take(picture.whole or picture, shared))
    return alike


def read_labelled_channels(
    images: Sources,
    masks: Sources,
    *,
    channels: Sequence[int] | None = None,
    stack: bool = False,
    unlabelled: int | None = None,
    partial: bool = False,
    strokes: bool = False,
    volume: bool = False,
) -> tuple[list[Channels], list[np.ndarray]]:
    """`read_labelled` with `read_channels`. All the images come with equally many channels."""
    options = {"unlabelled": unlabelled, "partial": partial, "strokes": strokes, "volume": volume}
    pictures, labels, names = [], [], []
    for index, (image, mask) in enumerate(pair_up(images, masks, pair_with_masks)):
        picture = read_channels(image, channels, stack=stack)
        pictures.append(picture)
        labels.append(_labels(index, mask, picture.shape, picture.axes, **options))
        names.append(str(image) if is_path(image) or isinstance(image, Scene) else f"image {index}")
    return _alike(pictures, names), labels
