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
from jaxbind.tasks.cells.volumes.segmenting import depth_of, network_basis, segment_volume
from jaxbind.tasks.cells.volumes.stacks import as_volumes, check_z_step
from jaxbind.tasks.cells.volumes.volume import prepare_volume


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
        network_basis(model)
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
    volume: bool = False,
    z_step: float | None = None,
    progress: bool = False,
) -> Integer[np.ndarray, "*stack h w"]:
    """Number the cells from 1, at the image's own size.

    A stack is segmented plane by plane, unless it is a `volume`.

    Args:
        image: a file or an array.
        model: a model, its file, or the name of a shipped one: `"nuclei"`, the default, or
            `"cells"`.
        diameter: of a typical cell in pixels. By default a shipped model estimates it, and
            a learned one starts from that of its masks.
        channel: see `jaxbind.io.read_image`; by default the model's. `"cells"` reads all
            that differ, up to three.
        stack: see `jaxbind.io.read_image`.
        volume: give each cell one number through the depth, for each time point.
        z_step: the distance between a volume's planes, in pixels. By default the file's, or
            else, with a warning, that of the volumes that the model learned from.
        progress: show a bar if it takes long.

    Raises:
        InputError: if the image or the model cannot be used.
    """
    model = as_model(model)
    check_options(model, diameter, channel, volume, z_step)
    picture = read_for(model, image, channel, stack)
    if volume:
        picture, z_step = as_volumes(picture, z_step, float(depth_of(model).z_step))

    def cells_at(index: tuple[int, ...]) -> np.ndarray:
        pixels = picture.pixels[index]
        if z_step is None:
            return segment_plane(model.prepare(pixels), model, diameter, progress=progress)
        prepared = prepare_volume(pixels, model.cell_basis.exposure, model.inverted)
        return segment_volume(prepared, model, z_step, diameter, progress=progress)

    indices = list(np.ndindex(picture.shape[: -3 if volume else -2]))
    if indices == [()]:
        return cells_at(())
    labels, quiet = np.zeros(picture.shape, np.int32), not progress or None
    for index in tqdm(
        indices, "volumes" if volume else "planes", leave=False, delay=2, disable=quiet
    ):
        labels[index] = cells_at(index)
    return labels
