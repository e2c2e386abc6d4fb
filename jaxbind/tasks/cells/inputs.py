"""Check the options that go with an image, and read the channels that a model needs."""

import dataclasses
from typing import Any

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io.images import Channels, Source, as_channels, read_channels, read_image
from jaxbind.io.labelled import Sources, read_labelled, read_labelled_channels
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.preprocess.scaling import check_diameter
from jaxbind.tasks.cells.preprocess.stacks import check_z_step


def check_options(
    model: CellModel,
    diameter: float | None,
    channel: int | None,
    volume: bool = False,
    z_step: float | None = None,
) -> None:
    check_diameter(diameter)
    check_z_step(volume, z_step)
    if volume:
        model.volume_parts()
    if model.channels and channel is not None:
        raise InputError(f"the model learned from channels {model.channels}; leave out --channel")


def read_for(model: CellModel, source: Source, channel: int | None, stack: bool) -> Channels:
    """The channels of an image that the model reads."""
    if model.channels:
        image = read_channels(source, model.channels, stack=stack)
        if image.pixels.shape[-3] != len(model.channels):
            raise InputError(
                f"the model learned from channels {model.channels}, and needs them all"
            )
        return image
    any_channels = model.cell_basis.most_channels > 1 and model.diameter is None
    if any_channels and channel is None:
        return read_channels(source, stack=stack)
    return as_channels(read_image(source, channel, default_channel=model.channel, stack=stack))


def read_labelled_for(
    prior: CellModel | None, images: Sources, masks: Sources, channel: int | None, **options: Any
) -> tuple[list[Channels], list[np.ndarray]]:
    """All channels that differ, unless one is chosen or the prior reads only one."""
    if channel is None and (prior is None or prior.cell_basis.most_channels > 1):
        return read_labelled_channels(images, masks, channels=prior and prior.channels, **options)
    pictures, labels = read_labelled(images, masks, channel=channel, **options)
    return [as_channels(picture) for picture in pictures], labels


def with_channels_of(model: CellModel, picture: Channels) -> CellModel:
    """The model, to read other images as this one was read."""
    taken = picture.channels or (None,)
    channel, channels = (taken[0], None) if len(taken) == 1 else (None, taken)
    return dataclasses.replace(model, channel=channel, channels=channels)
