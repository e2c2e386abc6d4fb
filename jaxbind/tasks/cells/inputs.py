"""Check the options that go with an image, and read the channels that a model needs."""

import dataclasses
from typing import Any

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io import choices
from jaxbind.io.choices import Channel, Choice
from jaxbind.io.images import (
    MOST_CHANNELS,
    Channels,
    Source,
    as_channels,
    read_channels,
    read_image,
)
from jaxbind.io.labelled import Sources, read_labelled, read_labelled_channels
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.preprocess.scaling import check_diameter
from jaxbind.tasks.cells.preprocess.stacks import check_z_step
from jaxbind.tasks.options import counted


def _reads_any_channels(model: CellModel) -> bool:
    """As the shipped model for any cell does. A learned one needs as many as it learned from."""
    return model.cell_basis.most_channels > 1 and model.diameter is None


def check_channel_count(model: CellModel | None, channel: Choice | None) -> None:
    """That a model's network can take so many; with no model, that a shipped one can."""
    most = model.cell_basis.most_channels if model else MOST_CHANNELS
    if (count := len(choices.as_tuple(channel) or ())) > most:
        other = "; the model `cells` reads several" * (most == 1)
        raise InputError(
            f"this model reads at most {counted(most, 'channel')}, and {count} are chosen{other}"
        )


def check_options(
    model: CellModel,
    diameter: float | None,
    channel: Choice | None,
    volume: bool = False,
    z_step: float | None = None,
    mixed_sizes: bool = False,
) -> None:
    if mixed_sizes and (diameter or volume or model.size_model is None):
        raise InputError(
            "--mixed-sizes estimates two diameters in a plane; it needs a model that estimates "
            "them, such as a shipped one, and neither --diameter nor --3d"
        )
    check_diameter(diameter)
    check_z_step(volume, z_step)
    if volume:
        model.volume_parts()
    check_channel_count(model, channel)
    chosen, needed = choices.as_tuple(channel), len(model.channels or [0])
    if chosen and len(chosen) != needed and (model.channels or not _reads_any_channels(model)):
        raise InputError(
            f"the model learned from {counted(needed, 'channel')}; give as many, in the same "
            "order, or leave out --channel"
        )


def read_for(
    model: CellModel, source: Source, channel: Choice | None, stack: bool, axes: str | None = None
) -> Channels:
    """The channels of an image that the model reads: those chosen, or else its own."""
    learned = model.learned_channels
    if model.channels:
        image = read_channels(
            source, learned if channel is None else channel, stack=stack, axes=axes
        )
        if image.pixels.shape[-3] != len(model.channels):
            raise InputError(f"the model learned from channels {learned}, and needs them all")
        return image
    if _reads_any_channels(model):
        return read_channels(source, channel, stack=stack, axes=axes)
    return as_channels(read_image(source, channel, default_channel=learned, stack=stack, axes=axes))


def index_of_nuclei(picture: Channels, nuclei: Channel) -> int:
    """Among all channels of the image that these were taken from."""
    whole = picture.whole or picture
    count = whole.pixels.shape[-3]
    if count == 1:
        raise InputError("--nuclei names one of several channels, and this image has only one")
    (index,) = choices.positions(nuclei, choices.naming(count, whole.names, whole.colour))
    return index


def channel_of_nuclei(picture: Channels, nuclei: Channel) -> Channels:
    whole, index = picture.whole or picture, index_of_nuclei(picture, nuclei)
    return dataclasses.replace(picture, pixels=whole.pixels[..., index : index + 1, :, :])


def read_labelled_for(
    prior: CellModel | None, images: Sources, masks: Sources, channel: Choice | None, **options: Any
) -> tuple[list[Channels], list[np.ndarray]]:
    """The channels chosen, or the prior's, or all that differ if it can read several."""
    check_channel_count(prior, channel)
    if prior is not None and prior.cell_basis.most_channels == 1:
        pictures, labels = read_labelled(images, masks, channel=channel, **options)
        return [as_channels(picture) for picture in pictures], labels
    if channel is None and prior is not None and prior.channels:
        return read_labelled_channels(images, masks, channels=prior.learned_channels, **options)
    return read_labelled_channels(images, masks, channels=channel, **options)


def with_channels_of(model: CellModel, picture: Channels) -> CellModel:
    """The model, to read other images as this one was read."""
    taken = picture.channels or (None,)
    channel, channels = (taken[0], None) if len(taken) == 1 else (None, taken)
    names = picture.names if picture.channels and any(picture.names) else ()
    return dataclasses.replace(model, channel=channel, channels=channels, channel_names=names)
