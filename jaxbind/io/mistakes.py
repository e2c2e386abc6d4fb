"""Notice masks that would be read without complaint, but not as they were meant."""

import numpy as np
from jaxtyping import Bool, Integer
from scipy import ndimage
from skimage import measure

from jaxbind.errors import InputError
from jaxbind.io.files import note

_STROKE_LENGTH = 8  # in widths; few cells are as long and as even
_LEAST_ISLAND = 9  # pixels

Plane = Integer[np.ndarray, "h w"]


def _pieces(plane: np.ndarray, connectivity: int) -> Plane:
    return np.asarray(measure.label(plane, connectivity=connectivity))


def _border(plane: np.ndarray) -> np.ndarray:
    return np.concatenate([plane[0], plane[-1], plane[:, 0], plane[:, -1]])


def _is_image(plane: Plane) -> bool:
    """Whether most pixels differ from the next, among many values, as under a camera's noise."""
    left, right = plane[:, :-1], plane[:, 1:]
    changes = int(np.count_nonzero((left != right) & (left > 0) & (right > 0)))
    return changes > max(0.4 * plane.size, 1000) and len(np.unique(plane)) > 16


def _is_blurred(plane: Plane) -> bool:
    """Whether many pixels at the cells' edges have values between those on either side."""
    middle = plane[1:-1, 1:-1]
    edge, between = np.zeros((2, *middle.shape), bool)
    for before, after in (plane[:-2, 1:-1], plane[2:, 1:-1]), (plane[1:-1, :-2], plane[1:-1, 2:]):
        edge |= (middle > 0) & ((middle != before) | (middle != after))
        between |= (np.minimum(before, after) < middle) & (middle < np.maximum(before, after))
    between &= edge
    many = between.sum() > max(0.25 * edge.sum(), 20)
    if not many or edge.mean() > 0.75 or len(np.unique(middle[between])) < 3:
        return False
    # Cells that are one pixel wide lie between others too, but do not crumble into specks.
    areas = np.bincount(_pieces(np.maximum(plane, 0), 2).ravel())[1:]
    return bool(np.median(areas) <= 4)


def _surrounding_value(plane: Plane) -> int | None:
    """The value, if not 0, of a region that spans the image and has islands in it."""
    border = _border(plane)
    if not (border > 0).any():
        return None
    values, counts = np.unique(border[border > 0], return_counts=True)
    value, share = values[counts.argmax()], counts.max() / len(border)
    pieces = _pieces(plane == value, 2)
    sea = pieces == np.bincount(pieces.ravel())[1:].argmax() + 1
    if min(sea.any(0).mean(), sea.any(1).mean()) < 0.9:
        return None
    rest = _pieces(~sea, 1)
    areas = np.bincount(rest.ravel())
    shores = (areas[1:] >= _LEAST_ISLAND).sum()
    areas[[0, *_border(rest)]] = 0
    islands = areas[areas >= _LEAST_ISLAND]
    # One cell that fills the image leaves up to four corners.
    open_sea = share > 0.5 and (shores > 4 or len(islands) > 0)
    thin_net = len(islands) >= 5 and islands.sum() > 0.5 * sea.sum()
    return int(value) if open_sea or thin_net else None


def _is_brushed(painted: Bool[np.ndarray, "h w"]) -> bool:
    """Whether most of the area is in long pieces of even width."""
    pieces, brushed = _pieces(painted, 2), 0
    for number, box in enumerate(ndimage.find_objects(pieces), 1):
        piece = np.pad(pieces[box] == number, 1)
        depth = np.asarray(ndimage.distance_transform_edt(piece))[piece]
        long = len(depth) > _STROKE_LENGTH * (2 * depth.max()) ** 2
        even = depth.max() <= 3 * depth.mean()
        brushed += len(depth) * (long and even)
    return brushed > 0.5 * painted.sum()


def _are_strokes(plane: Plane) -> bool:
    """Whether two or three classes are painted sparsely, and the first two apart."""
    first, second = plane == 1, plane == 2
    if plane.min() != 0 or plane.max() > 3 or (plane > 0).mean() > 0.5:
        return False
    if not first.any() or not second.any():
        return False
    touching = (ndimage.binary_dilation(first) & second).sum()
    return touching < 0.02 * second.sum() and (_is_brushed(first) or _is_brushed(second))


def check(values: Integer[np.ndarray, "*stack h w"], name: str) -> None:
    """Refuse an image, or a blurred, inverted or brushed mask, by its most varied plane."""
    planes = values.reshape(-1, *values.shape[-2:])
    plane = planes[(planes[..., 1:] != planes[..., :-1]).sum((1, 2)).argmax()]
    if min(plane.shape) < 3:
        return
    if _is_image(plane):
        raise InputError(
            "looks like an image, not like labels: neighbouring pixels rarely share a number. "
            "Segment it first, or check the order of the arguments"
        )
    if _is_blurred(plane):
        raise InputError(
            "the mask has blurred (anti-aliased) edges, and each shade would be a cell. "
            "Draw it without smoothing, and resize it with nearest neighbours"
        )
    if (value := _surrounding_value(plane)) is not None:
        raise InputError(
            f"the mask looks inverted: the value {value} spans the image and surrounds the rest. "
            "Set the background to 0, and the cells above it"
        )
    if _are_strokes(plane):
        text = "looks like brush strokes (1 on background, 2 on cells); if so, pass --strokes"
        if _pieces(plane, 2).max() > plane.max():
            raise InputError(f"{text}. If these are cells, give each its own number")
        note(name, text)
