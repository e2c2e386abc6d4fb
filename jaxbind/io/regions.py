"""ImageJ regions: single `.roi` files and `RoiSet.zip` archives."""

import itertools
import zipfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, Integer
from roifile import ROI_TYPE, ImagejRoi
from scipy import ndimage

from jaxbind.errors import InputError
from jaxbind.io.files import SIGNATURE, PathLike, reading, writing

SUFFIXES = {".roi", ".zip"}
MOST_ARCHIVE_BYTES = 2**30
MOST_REGIONS = 1_000_000
_WITH_AREA = {ROI_TYPE.POLYGON, ROI_TYPE.RECT, ROI_TYPE.OVAL, ROI_TYPE.FREEHAND, ROI_TYPE.TRACED}
_MOVE, _LINE, _CLOSE = 0, 1, 4  # the steps of a composite region's path

Loop = Float[np.ndarray, "corners 2"]  # x and y, counted from the top left pixel's corner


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


def _paint(labels: np.ndarray, loops: list[Loop], number: int) -> bool:
    """Number the pixels whose centres are inside, by the even-odd rule. False if there is none."""
    start, end = np.concatenate(loops), np.concatenate([np.roll(loop, -1, 0) for loop in loops])
    limit = labels.shape[::-1]
    (left, top), (right, bottom) = (
        np.clip(bound, 0, limit).astype(int)
        for bound in (np.floor(start.min(0)), np.ceil(start.max(0)))
    )
    crossings = np.zeros((bottom - top, right - left + 1), int)
    for row in range(top, bottom):
        crosses = (start[:, 1] <= row + 0.5) != (end[:, 1] <= row + 0.5)
        (x0, y0), (x1, y1) = start[crosses].T, end[crosses].T
        x = np.floor(x0 + (row + 0.5 - y0) * (x1 - x0) / (y1 - y0) + 0.5)
        np.add.at(crossings[row - top], np.clip(x - left, 0, right - left).astype(int), 1)
    inside = crossings.cumsum(1)[:, :-1] % 2 == 1
    labels[top:bottom, left:right][inside] = number
    return bool(inside.any())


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


def read_regions(path: Path, shape: tuple[int, ...] | None) -> Integer[np.ndarray, "*stack h w"]:
    """Each region as one cell. Where two overlap, the later one wins."""
    with reading(path, "ImageJ regions"):
        rois = [(roi, _loops(roi)) for roi in _unpack(path)]
        if shape is None:
            raise InputError(
                "regions do not give the image's size; pair them with an image or a mask"
            )
        labels = np.zeros(shape, np.int32)
        planes, counts = labels.reshape(-1, *shape[-2:]), defaultdict(int)
        for roi, loops in rois:
            plane = 0 if len(planes) == 1 else _plane(roi, shape[:-2])
            counts[plane] += 1
            if not _paint(planes[plane], loops, counts[plane]):
                size = " x ".join(map(str, shape[-2:]))
                raise InputError(f"region {roi.name!r} covers no pixel of an image of {size}")
        return labels


def _plane(roi: ImagejRoi, stack: tuple[int, ...]) -> int:
    time, depth = max(roi.t_position, 1), max(roi.z_position, 1)
    place = roi.position or (time - 1) * (stack[-1] if len(stack) > 1 else 1) + depth
    if not (roi.position or roi.t_position or roi.z_position) or place > np.prod(stack):
        raise InputError(f"region {roi.name!r} is not tied to a plane of the stack")
    return place - 1


def _trace(cell: Bool[np.ndarray, "h w"]) -> list[Loop]:
    """The outlines of a cell and of its holes, along the pixels' edges."""
    padded = np.pad(cell, 1)
    onward = defaultdict(list)
    sides = (
        (padded[:-2, 1:-1], (0, 0), (1, 0)),
        (padded[1:-1, 2:], (1, 0), (1, 1)),
        (padded[2:, 1:-1], (1, 1), (0, 1)),
        (padded[1:-1, :-2], (0, 1), (0, 0)),
    )
    for neighbour, start, end in sides:
        for y, x in np.argwhere(cell & ~neighbour).tolist():
            onward[x + start[0], y + start[1]].append((x + end[0], y + end[1]))
    loops = []
    for corner in list(onward):
        path = [corner]
        while onward[path[-1]]:
            path.append(onward[path[-1]].pop())
        if len(path) > 1:
            loop = np.array(path[:-1])
            loops.append(loop[(np.roll(loop, 1, 0) != np.roll(loop, -1, 0)).all(1)])
    return loops


def _region(loops: list[Loop], name: str, position: int) -> ImagejRoi:
    corners = np.concatenate(loops)
    roi = ImagejRoi(name=name, position=position)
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


def write_regions(path: PathLike, labels: Integer[np.ndarray, "*stack h w"]) -> None:
    """Write a `RoiSet.zip` for ImageJ's ROI Manager. `read_mask` gives the same pixels back."""
    planes = labels.reshape(-1, *labels.shape[-2:])
    with writing(path) as partial, zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.comment = SIGNATURE.encode()
        for position, plane in enumerate(planes, 1):
            for number, box in enumerate(ndimage.find_objects(np.maximum(plane, 0)), 1):
                if box is not None:
                    loops = [
                        loop + [box[1].start, box[0].start] for loop in _trace(plane[box] == number)
                    ]
                    roi = _region(loops, f"{position:04}-{number:06}", position * (labels.ndim > 2))
                    archive.writestr(f"{roi.name}.roi", roi.tobytes())
