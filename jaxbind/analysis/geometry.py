"""The columns for each cell's size, place and shape."""

import numpy as np
from jaxtyping import Integer

from jaxbind.analysis.shapes import Cells
from jaxbind.io.images import Channels

Columns = dict[str, np.ndarray]


def in_plane(labels: Integer[np.ndarray, "h w"], image: Channels) -> tuple[Columns, Columns]:
    """The columns before `mean_intensity`, and those after it."""
    cells = Cells.of(labels)
    down, right = cells.mean(cells.y), cells.mean(cells.x)
    first = {"area_px": cells.areas, "centre_y_px": down, "centre_x_px": right}
    columns = {}
    if image.pixel_size:
        height, width = image.pixel_size
        columns["area_um2"] = cells.areas * height * width
        columns |= {"centre_y_um": down * height, "centre_x_um": right * width}
    columns["perimeter_px"] = cells.perimeters()
    columns["major_axis_px"], columns["minor_axis_px"] = cells.axes((1, 1))
    if image.pixel_size:
        side = image.pixel_size[0] if np.isclose(*image.pixel_size, rtol=1e-3) else np.nan
        columns["perimeter_um"] = columns["perimeter_px"] * side
        columns["major_axis_um"], columns["minor_axis_um"] = cells.axes(image.pixel_size)
    columns["solidity"], columns["touches_edge"] = cells.solidities(), cells.touch_edge()
    return first, columns


def in_volume(labels: Integer[np.ndarray, "d h w"], image: Channels) -> tuple[Columns, Columns]:
    """The same for consecutive labels in a volume, summed plane by plane. Along z, `px` counts
    planes."""
    sums = np.zeros((5, labels.max() + 1))
    for depth, plane in enumerate(labels):
        cells = Cells.of(plane)
        at_edge = cells.touch_edge() | (depth in (0, len(labels) - 1))
        places = depth * cells.areas, cells.sum(cells.y), cells.sum(cells.x)
        sums[:, cells.numbers] += np.stack([cells.areas, *places, at_edge])
    voxels, *places, at_edge = sums[:, 1:]
    centres = np.array(places) / voxels
    first = {"volume_px": voxels.astype(int)}
    first |= {f"centre_{axis}_px": centre for axis, centre in zip("zyx", centres, strict=True)}
    columns = {}
    if image.pixel_size and image.z_step:
        sides = image.z_step, *image.pixel_size
        columns["volume_um3"] = voxels * np.prod(sides)
        for axis, centre, side in zip("zyx", centres, sides, strict=True):
            columns[f"centre_{axis}_um"] = centre * side
    columns["touches_edge"] = (at_edge > 0).astype(int)
    return first, columns
