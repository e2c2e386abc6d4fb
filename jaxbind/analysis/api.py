"""`measure`, for arrays and files alike."""

import numpy as np
from jaxtyping import Integer
from numpy.typing import ArrayLike

from jaxbind.analysis.measure import Options, measure_cells
from jaxbind.io import masks
from jaxbind.io.choices import Choice
from jaxbind.io.files import PathLike
from jaxbind.io.images import Channels, Source, read_all_channels, read_channels
from jaxbind.io.tables import Columns, in_order


def read_measured(
    source: Source, channel: Choice | None, stack: bool, axes: str | None
) -> Channels:
    """The chosen channels, or else all. Every channel of the file is measured in either case."""
    if channel is None:
        return read_all_channels(source, stack=stack, axes=axes)
    return read_channels(source, channel, stack=stack, axes=axes)


def read_labels(
    source: PathLike | ArrayLike, image: Channels, volume: bool, axes: str | None
) -> Integer[np.ndarray, "*stack h w"]:
    turned = (image.whole or image).orientation
    return masks.read_numbered(
        source, image.shape, image.axes, volume=volume, stored=axes, orientation=turned
    )


def measure(
    image: Source,
    labels: PathLike | ArrayLike,
    *,
    nuclei: PathLike | ArrayLike | None = None,
    ring: float | None = None,
    pixel_size: float | None = None,
    min_area: float | None = None,
    max_area: float | None = None,
    exclude_edge: bool = False,
    channel: Choice | None = None,
    stack: bool = False,
    axes: str | None = None,
    volume: bool = False,
) -> Columns:
    """Each cell's size, place, shape and light in every channel, as an array for each column.

    `pandas.DataFrame` takes the result as it is. `docs/results.md` lists the columns.

    Args:
        image: a file or an array.
        labels: its cells, in any form that `jaxbind.io.read_mask` reads. Numbers are kept.
        nuclei: labels of the nuclei, with any numbers. Each belongs to the cell that holds most
            of it, and the rest of the cell is cytoplasm.
        ring: take the pixels within this distance of a nucleus as its cytoplasm. Without
            `nuclei`, the `labels` are the nuclei.
        pixel_size: in µm, in place of the file's.
        min_area: leave out cells of fewer pixels, or voxels.
        max_area: leave out cells of more.
        exclude_edge: leave out cells that touch the image's edge.
        channel: the one for `mean_intensity`; by default the first.
        stack: see `jaxbind.io.read_image`, also for `axes`.
        volume: a number is one cell through all the planes.

    Raises:
        InputError: if an input cannot be read, or they differ in shape.
    """
    options = Options(ring, pixel_size, min_area, max_area, exclude_edge)
    picture = read_measured(image, channel, stack, axes)
    cells = read_labels(labels, picture, volume, axes)
    inner = None if nuclei is None else read_labels(nuclei, picture, volume, axes)
    table = measure_cells(picture, cells, options, nuclei=inner, volume=volume).table
    return {title: table[title] for title in in_order(table)}
