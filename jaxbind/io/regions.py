"""Outlines as files: ImageJ's `.roi` and `RoiSet.zip`, and the way in for GeoJSON."""

import contextlib
import itertools
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Integer
from roifile import ROI_TYPE, ImagejRoi

from jaxbind.errors import InputError
from jaxbind.io import geojson, imagej, polygons
from jaxbind.io.decoders.contents import Decoded, upright
from jaxbind.io.files import SIGNATURE, PathLike, note, reading, writing
from jaxbind.io.imagej import CLOSE, LINE, MOVE
from jaxbind.io.images import Channels, Image
from jaxbind.io.polygons import Loop, Outline

SUFFIXES = {".roi", ".zip"} | geojson.SUFFIXES
MOST_ARCHIVE_BYTES = 2**30
MOST_REGIONS = 1_000_000
_MOST_IN_16_BITS = 2**15 - 1  # of a plain region's coordinates; a composite one has floats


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


def _outline(roi: ImagejRoi, ours: bool) -> Outline:
    """ImageJ counts from 1, and gives 0 for what it does not know."""
    place = None
    if roi.t_position or roi.z_position:
        place = max(roi.t_position - 1, 0), max(roi.z_position - 1, 0)
    elif roi.position:
        place = roi.position - 1
    on_pixels = imagej.is_pixel_chain(roi)
    loops = [loop + 0.5 * on_pixels for loop in imagej.loops(roi)]
    return polygons.check(Outline(roi.name, loops, place, on_pixels=on_pixels, is_one=ours))


def _is_ours(path: Path) -> bool:
    if path.suffix.lower() != ".zip":
        return False
    with zipfile.ZipFile(path) as archive:
        return archive.comment.startswith(SIGNATURE.encode())


def _read_imagej(path: Path, shape: tuple[int, ...]) -> list[Outline]:
    rois, ours = _unpack(path), _is_ours(path)
    outlines = [_outline(roi, ours) for roi in rois]
    if any(outline.on_pixels for outline in outlines):
        note(path, "its points are pixels' centres, as Cellpose saves them, so those are included")
    if max(shape[-2:]) > 2**16 and not ours:
        note(path, "ImageJ's regions lose their place beyond 65,535 pixels; check them")
    return outlines


def read_regions(
    path: Path,
    shape: tuple[int, ...] | None,
    axes: str | None = None,
    partial: bool = False,
    orientation: int = 1,
) -> Integer[np.ndarray, "*stack h w"]:
    """Each region as one cell. Where two overlap, the later one wins.

    ImageJ ignores an image's `orientation` tag, so regions drawn there are turned as it was.
    """
    is_geojson = geojson.is_geojson(path)
    with reading(path, "GeoJSON" if is_geojson else "ImageJ regions"):
        outlines = geojson.read(path) if is_geojson else _read_imagej(path, shape or (0,))
        if shape is None:
            raise InputError(
                "regions do not give the image's size; pair them with an image or a mask"
            )
        if len(shape) == 2 and len({o.place for o in outlines if isinstance(o.place, int)}) > 1:
            note(path, "its regions were drawn on several slices or channels; all are taken")
        if orientation > 1 and is_geojson:
            note(path, "its image was turned upright by its orientation tag, and these were not")
        turn = 1 if is_geojson or _is_ours(path) else orientation
        drawn_on = (*shape[:-2], shape[-1], shape[-2]) if turn > 4 else shape
        labels = polygons.paint(outlines, drawn_on, axes, -1 if partial else 0, path)
        return upright(Decoded(labels, polygons.usual_axes(labels.ndim)), turn).pixels


def _region(loops: list[Loop], name: str) -> ImagejRoi:
    corners = np.concatenate(loops)
    roi = ImagejRoi(name=name)
    bounds = np.minimum([corners.min(0), corners.max(0)], _MOST_IN_16_BITS)
    (roi.left, roi.top), (roi.right, roi.bottom) = bounds.tolist()
    if len(loops) == 1 and corners.max() <= _MOST_IN_16_BITS:
        roi.roitype, roi.n_coordinates = ROI_TYPE.TRACED, len(corners)
        roi.integer_coordinates = (corners - corners.min(0)).astype(np.int32)
    else:
        steps = (
            [MOVE, *loop[0], *itertools.chain(*((LINE, *xy) for xy in loop[1:])), CLOSE]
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


def _loops(cell: np.ndarray, corner: list[int]) -> list[Loop]:
    return [loop + corner for loop in polygons.trace(cell)]


@contextlib.contextmanager
def _writer(path: PathLike, image: Channels) -> Iterator[polygons.Add]:
    if (image.whole or image).orientation > 1:
        note(
            "regions for ImageJ",
            "their image was turned upright by its orientation tag, which ImageJ ignores; "
            "open them on the labels, or turn the image there",
        )

    def add(index: tuple[int, ...], number: int, loops: list[Loop]) -> None:
        page = np.ravel_multi_index(index, image.shape[:-2]) + 1 if index else 1
        roi = _region(loops, f"{page:04}-{number:06}")
        if index:
            _tie(roi, index, image)
        archive.writestr(f"{roi.name}.roi", roi.tobytes())

    with writing(path) as partial, zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.comment = SIGNATURE.encode()
        yield add


FORMAT = polygons.Format(_loops, _writer)


def write_regions(
    path: PathLike,
    labels: Integer[np.ndarray, "*stack h w"],
    like: Image | Channels | None = None,
) -> None:
    """Write a `RoiSet.zip` for ImageJ's ROI Manager. `read_mask` gives the same pixels back.

    `like` gives a stack's axes and channel. Without it, two stack axes are time and depth.
    """
    FORMAT.write(path, labels, like)
