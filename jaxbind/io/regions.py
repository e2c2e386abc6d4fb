"""Outlines as files: ImageJ's `.roi` and `RoiSet.zip`, and the way in for GeoJSON."""

import itertools
import zipfile
from pathlib import Path

import numpy as np
from jaxtyping import Integer
from roifile import ROI_TYPE, ImagejRoi

from jaxbind.errors import InputError
from jaxbind.io import geojson, polygons
from jaxbind.io.files import SIGNATURE, PathLike, note, reading, writing
from jaxbind.io.images import Channels, Image, as_channels
from jaxbind.io.polygons import Loop, Outline

SUFFIXES = {".roi", ".zip"} | geojson.SUFFIXES
MOST_ARCHIVE_BYTES = 2**30
MOST_REGIONS = 1_000_000
_WITH_AREA = {ROI_TYPE.POLYGON, ROI_TYPE.RECT, ROI_TYPE.OVAL, ROI_TYPE.FREEHAND, ROI_TYPE.TRACED}
_MOVE, _LINE, _CLOSE = 0, 1, 4  # the steps of a composite region's path


def _loops(roi: ImagejRoi) -> list[Loop]:
    if roi.roitype not in _WITH_AREA:
        raise InputError(
            f"region {roi.name!r} is a {roi.roitype.name.lower()}, with no area; outline each cell"
        )
    if roi.composite or roi.roitype not in (ROI_TYPE.RECT, ROI_TYPE.OVAL):
        return [np.asarray(loop, float) for loop in roi.coordinates(multi=True)]
    corner, size = (
        np.array([roi.left, roi.top]),
        np.array([roi.right - roi.left, roi.bottom - roi.top]),
    )
    if roi.subpixelrect:
        corner, size = np.array([roi.xd, roi.yd]), np.array([roi.widthd, roi.heightd])
    # An oval is a rectangle whose corners are rounded all the way.
    radius = (
        size / 2
        if roi.roitype == ROI_TYPE.OVAL
        else np.minimum(roi.rounded_rect_arc_size, size) / 2
    )
    angles = (np.arange(720) + 0.5) * np.pi / 360
    circle = np.stack([np.cos(angles), np.sin(angles)], 1)
    return [corner + size / 2 + np.sign(circle) * (size / 2 - radius) + radius * circle]


def _unpack(path: Path) -> list[ImagejRoi]:
    limits = f"the limits are {MOST_REGIONS:,} regions and {MOST_ARCHIVE_BYTES >> 30} GiB unpacked"
    if path.stat().st_size > MOST_ARCHIVE_BYTES:
        raise InputError(f"is too large; {limits}")
    if path.suffix.lower() == ".roi":
        return [ImagejRoi.frombytes(path.read_bytes())]
    with zipfile.ZipFile(path) as archive:
        entries = [e for e in archive.infolist() if not Path(e.filename).name.startswith(".")]
        if len(entries) > MOST_REGIONS or sum(e.file_size for e in entries) > MOST_ARCHIVE_BYTES:
            raise InputError(f"is too large; {limits}")
        rois = [e for e in entries if e.filename.lower().endswith(".roi")]
        if entries and not rois:
            raise InputError("holds no ImageJ .roi file")
        return [ImagejRoi.frombytes(archive.read(entry)) for entry in rois]


def _outline(roi: ImagejRoi) -> Outline:
    """ImageJ counts from 1, and gives 0 for what it does not know."""
    place = None
    if roi.t_position or roi.z_position:
        place = max(roi.t_position - 1, 0), max(roi.z_position - 1, 0)
    elif roi.position:
        place = roi.position - 1
    return Outline(roi.name, _loops(roi), place)


def read_regions(
    path: Path, shape: tuple[int, ...] | None, axes: str | None = None, partial: bool = False
) -> Integer[np.ndarray, "*stack h w"]:
    """Each region as one cell. Where two overlap, the later one wins."""
    is_geojson = geojson.is_geojson(path)
    with reading(path, "GeoJSON" if is_geojson else "ImageJ regions"):
        outlines = geojson.read(path) if is_geojson else [_outline(roi) for roi in _unpack(path)]
        if shape is None:
            raise InputError(
                "regions do not give the image's size; pair them with an image or a mask"
            )
        if len(shape) == 2 and len({o.place for o in outlines if isinstance(o.place, int)}) > 1:
            note(path, "its regions were drawn on several slices or channels; all are taken")
        return polygons.paint(outlines, shape, axes, -1 if partial else 0)


def _region(loops: list[Loop], name: str) -> ImagejRoi:
    corners = np.concatenate(loops)
    roi = ImagejRoi(name=name)
    (roi.left, roi.top), (roi.right, roi.bottom) = corners.min(0).tolist(), corners.max(0).tolist()
    if len(loops) == 1:
        roi.roitype, roi.n_coordinates = ROI_TYPE.TRACED, len(corners)
        roi.integer_coordinates = (corners - corners.min(0)).astype(np.int32)
    else:
        steps = (
            [_MOVE, *loop[0], *itertools.chain(*((_LINE, *xy) for xy in loop[1:])), _CLOSE]
            for loop in loops
        )
        roi.roitype, roi.multi_coordinates = (
            ROI_TYPE.RECT,
            np.concatenate(list(steps)).astype(np.float32),
        )
        roi.shape_roi_size = len(roi.multi_coordinates)
    return roi


def _tie(roi: ImagejRoi, index: tuple[int, ...], image: Channels) -> None:
    """Tie a region to its plane: by channel, slice and frame in a hyperstack, else by page."""
    whole = image.whole or image
    count = 1 if whole.colour else whole.pixels.shape[-3]
    channel = image.channels[0] if image.channels and count > 1 else 0
    if len(index) == 1 and count == 1 or not polygons.is_time_and_depth(image.axes):
        roi.position = int(np.ravel_multi_index(index, image.shape[:-2])) + 1
    else:
        time, depth = polygons.time_and_depth(index, image.axes)
        roi.c_position, roi.z_position, roi.t_position = channel + 1, depth + 1, time + 1


def write_regions(
    path: PathLike,
    labels: Integer[np.ndarray, "*stack h w"],
    like: Image | Channels | None = None,
) -> None:
    """Write a `RoiSet.zip` for ImageJ's ROI Manager. `read_mask` gives the same pixels back.

    `like` gives a stack's axes and channel. Without it, two stack axes are time and depth.
    """
    image = as_channels(like or Image(labels, polygons.usual_axes(labels.ndim)))
    with writing(path) as partial, zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.comment = SIGNATURE.encode()
        for page, index in enumerate(np.ndindex(labels.shape[:-2]), 1):
            for number, cell, corner in polygons.cells(labels[index]):
                loops = [loop + corner for loop in polygons.trace(cell)]
                roi = _region(loops, f"{page:04}-{number:06}")
                if index:
                    _tie(roi, index, image)
                archive.writestr(f"{roi.name}.roi", roi.tobytes())
