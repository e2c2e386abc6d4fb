"""Read images together with their masks, from folders, files or arrays."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io.choices import Choice, Learned
from jaxbind.io.decoders.contents import Scene
from jaxbind.io.files import PathLike, about
from jaxbind.io.folders import pair_with_masks
from jaxbind.io.images import (
    MOST_CHANNELS,
    Channels,
    Image,
    Source,
    as_channels,
    learned_from,
    read_channels,
    read_image,
    take,
)
from jaxbind.io.masks import read_drawn
from jaxbind.io.results import is_annotation
from jaxbind.io.surveys import one_field

Sources = Source | Sequence[Source]
Picture = TypeVar("Picture", Image, Channels)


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


def _labels(index: int, mask: Any, picture: Channels, **options: Any) -> np.ndarray:
    name = str(mask) if is_path(mask) else f"mask {index}"
    orientation = (picture.whole or picture).orientation
    labels = read_drawn(mask, picture.shape, picture.axes, orientation=orientation, **options)
    if not (labels >= 0).any() and not is_annotation(mask):
        raise InputError(f"{name}: has no cell; {_advice(options['strokes'])}")
    return labels


def _advice(strokes: bool) -> str:
    if strokes:
        return "paint the background with label 1 and the cells with label 2"
    return "number the cells from 1, with 0 for background"


def _read_pairs(
    images: Sources,
    masks: Sources,
    read: Callable[[Source], Picture],
    group_channels: bool | str,
    **options: Any,
) -> tuple[list[Picture], list[np.ndarray], list[str]]:
    """The images, their labels, and what to call each image in a message."""
    by_name = functools.partial(pair_with_masks, group_channels=group_channels)
    pairs = pair_up(images, masks, by_name)
    if group_channels and not (is_path(images) and is_path(masks)):
        pairs = [(one_field(image, group_channels), mask) for image, mask in pairs]
    pictures, labels, names = [], [], []
    for index, (image, mask) in enumerate(pairs):
        pictures.append(read(image))
        labels.append(_labels(index, mask, as_channels(pictures[-1]), **options))
        names.append(str(image) if is_path(image) or isinstance(image, Scene) else f"image {index}")
    no_cell = not any((each > 0).any() for each in labels)
    if no_cell and not all(is_annotation(mask) for _, mask in pairs):
        first = pairs[0][1] if is_path(pairs[0][1]) else "mask 0"
        others = ", nor has any other mask" * (len(pairs) > 1)
        raise InputError(f"{first}: has no cell{others}; {_advice(options['strokes'])}")
    return pictures, labels, names


def read_labelled(
    images: Sources,
    masks: Sources,
    *,
    channel: Choice | None = None,
    stack: bool = False,
    axes: str | None = None,
    group_channels: bool | str = False,
    unlabelled: int | None = None,
    partial: bool = False,
    strokes: bool = False,
    volume: bool = False,
) -> tuple[list[Image], list[np.ndarray]]:
    """Read two folders or files paired by name, or two lists of paths or arrays.

    The options are those of `read_image`, `read_mask` and `segment_files`. A mask may be all
    background, as long as another holds a cell.
    """
    options = {"unlabelled": unlabelled, "partial": partial, "strokes": strokes, "volume": volume}
    read = functools.partial(read_image, channel=channel, stack=stack, axes=axes)
    return _read_pairs(images, masks, read, group_channels, stored=axes, **options)[:2]


def _alike(pictures: list[Channels], names: list[str]) -> list[Channels]:
    """The same channels of each image, though one of them be blank in some."""
    choices = {picture.channels or (0,) for picture in pictures}
    if all(len(choice) == 1 for choice in choices):
        return pictures
    shared, alike = sorted(set().union(*choices))[:MOST_CHANNELS], []
    for picture, name in zip(pictures, names, strict=True):
        first = learned_from(alike[0]) if alike else None
        with about(f"{name}, unlike other images"):
            alike.append(take(picture.whole or picture, first or shared))
    return alike


def read_labelled_channels(
    images: Sources,
    masks: Sources,
    *,
    channels: Choice | Learned | None = None,
    stack: bool = False,
    axes: str | None = None,
    group_channels: bool | str = False,
    unlabelled: int | None = None,
    partial: bool = False,
    strokes: bool = False,
    volume: bool = False,
) -> tuple[list[Channels], list[np.ndarray]]:
    """`read_labelled` with `read_channels`. All the images come with equally many channels."""
    options = {"unlabelled": unlabelled, "partial": partial, "strokes": strokes, "volume": volume}
    read = functools.partial(read_channels, channels=channels, stack=stack, axes=axes)
    pictures, labels, names = _read_pairs(
        images, masks, read, group_channels, stored=axes, **options
    )
    return pictures if channels is not None else _alike(pictures, names), labels
