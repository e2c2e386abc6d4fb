"""`segment`, for arrays and files alike."""

import numpy as np
from jaxtyping import Integer
from tqdm import tqdm

from jaxbind.errors import InputError
from jaxbind.io.files import PathLike
from jaxbind.io.images import Channels, Source, as_channels, read_channels, read_image
from jaxbind.tasks.cells.model import CellModel, Model, as_model
from jaxbind.tasks.cells.planes.scaling import check_diameter
from jaxbind.tasks.cells.segmenting import segment_plane


def check_options(model: CellModel, diameter: float | None, channel: int | None) -> None:
    check_diameter(diameter)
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


def segment(
    image: Source,
    model: Model | PathLike | None = None,
    *,
    diameter: float | None = None,
    channel: int | None = None,
    stack: bool = False,
    progress: bool = False,
) -> Integer[np.ndarray, "*stack h w"]:
    """Number the cells from 1, at the image's own size. A stack is segmented plane by plane.

    Args:
        image: a file or an array.
        model: a model, its file, or the name of a shipped one: `"nuclei"`, the default, or
            `"cells"`.
        diameter: of a typical cell in pixels. By default a shipped model estimates it, and
            a learned one uses that of its masks, unless its prior's estimate served them well.
        channel: see `jaxbind.io.read_image`; by default the model's. `"cells"` reads all
            that differ, up to three.
        stack: see `jaxbind.io.read_image`.
        progress: show a bar if it takes long.

    Raises:
        InputError: if the image or the model cannot be used.
    """
    model = as_model(model)
    check_options(model, diameter, channel)
    picture = read_for(model, image, channel, stack)
    labels = np.zeros(picture.shape, np.int32)
    planes = list(np.ndindex(picture.shape[:-2]))
    for index in tqdm(
        planes,
        "planes",
        leave=False,
        delay=2,
        disable=None if progress and len(planes) > 1 else True,
    ):
        plane = model.prepare(picture.pixels[index])
        labels[index] = segment_plane(plane, model, diameter, progress=progress)
    return labels
