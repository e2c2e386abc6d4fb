"""From labels as people save them to one number for each cell."""

import os
from pathlib import Path

import numpy as np
from jaxtyping import Integer
from numpy.typing import ArrayLike

from jaxbind.errors import InputError
from jaxbind.io import brushes, mistakes, pieces, regions, results
from jaxbind.io.decoders.contents import JPEG_NOISE, Decoded
from jaxbind.io.files import PathLike, about, note
from jaxbind.io.images import arrange, load


def _indices(indices: np.ndarray, palette: np.ndarray) -> np.ndarray:
    """A palette's indices. An editor may have put the background anywhere among them."""
    if palette.shape[1] == 4:
        clear = np.isin(indices, np.flatnonzero(palette[:, 3] == 0))
        if clear.any():
            unused = int(indices.max()) + 1
            return np.where(clear, 0, np.where(indices == 0, unused, indices.astype(int)))
    commonest = int(np.bincount(indices.ravel()).argmax())
    if palette[0, :3].any() and not palette.take(commonest, 0, mode="clip")[:3].any():
        return np.where(indices == commonest, 0, np.where(indices == 0, commonest, indices))
    return indices


def _numbers(decoded: Decoded, strokes: bool) -> tuple[np.ndarray, bool]:
    """One value a pixel, with 0 for the background; and whether the values stand for colours."""
    if decoded.noise >= JPEG_NOISE:
        raise InputError("JPEG and Lab colours blur labels; save the mask as PNG or a plain TIFF")
    values, axes = arrange(decoded, "YXCS")
    if axes[-1] == "X":
        return values if decoded.palette is None else _indices(values, decoded.palette), False
    values = values.reshape(*values.shape[: axes.index("X") + 1], -1)
    if decoded.alpha or values.shape[-1] == 4:
        opaque = values[..., -1:] > 0
        values = values[..., :-1] * opaque if values[..., :-1].any() else values[..., -1:]
    if (values == values[..., :1]).all():
        return values[..., 0], False
    if axes[-1] == "C":
        raise InputError("the mask has channels that differ; save the one with the labels alone")
    if strokes:
        raise InputError("colours do not say which strokes are cells; export the labels as numbers")
    numbers = np.zeros(values.shape[:-1], np.int64)
    for plane in np.moveaxis(values, -1, 0):
        levels, index = np.unique(plane, return_inverse=True)
        numbers = numbers * len(levels) + index
    black = ~values.any(-1)
    colours, areas = np.unique(numbers, return_counts=True)
    background = black if black.any() else numbers == colours[areas.argmax()]
    return np.where(background, 0, numbers + 1), True


def _whole_numbers(values: np.ndarray, unlabelled: int | None) -> np.ndarray:
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), -1, values)
        if not (np.abs(values) < 2**53).all() or (values != np.round(values)).any():
            raise InputError(
                "has fractional values, so it is no mask. Threshold a probability map first, "
                "and resize masks with nearest neighbours"
            )
    values = values.astype(np.int64)
    if unlabelled is not None:
        values[values == unlabelled] = -1
    return values


def _units(values: np.ndarray, volume: bool) -> np.ndarray:
    """The planes or the volumes, each of which numbers its cells from 1."""
    return values.reshape(-1, *values.shape[-3 if volume else -2 :])


def _grown(values: np.ndarray, interior: int, edge: int, name: str, volume: bool) -> np.ndarray:
    note(
        name,
        "holds two classes, one for the cells' interiors and one around them for their edges; "
        "each interior with its share of the edge is taken for one cell",
    )
    cells = [pieces.grow(each, interior, edge) for each in _units(values, volume)]
    return np.stack(cells).reshape(values.shape)


def _cells(values: np.ndarray, name: str, volume: bool) -> np.ndarray:
    levels = np.unique(values[values > 0])
    if len(levels) and (values > 0).all():
        if len(levels) == 2:
            raise InputError(
                f"has the values {levels[0]} and {levels[1]} and no 0; set the background to 0"
            )
        note(name, "no pixel is 0, so none is background")
    planes = [pieces.split(plane, len(levels) == 1) for plane in _units(values, volume)]
    cells = np.stack([plane for plane, _ in planes]).reshape(values.shape)
    added = sum(count for _, count in planes)
    if len(levels) == 1 and added:
        note(name, "a binary mask, split into its connected parts; cells that touch count as one")
    elif added:
        note(name, f"separate cells share a number; {added} of them got their own")
    return cells


def _apart(labels: np.ndarray) -> np.ndarray:
    """With no number in two planes: labels drawn in planes do not say which are one cell."""
    counts = labels.max((-2, -1), keepdims=True).clip(0)
    before = np.cumsum(counts).reshape(counts.shape) - counts
    return np.where(labels > 0, labels + before, labels).astype(np.int32)


def _fitted(values: np.ndarray, shape: tuple[int, ...] | None) -> np.ndarray:
    """The mask in its image's shape, from which it may differ by axes of length one."""
    if shape is None:
        return values
    own, wanted = ([n for n in sizes if n > 1] for sizes in (values.shape, shape))
    if own != wanted:
        mask, image = (" x ".join(map(str, sizes)) for sizes in (values.shape, shape))
        swapped = "; its axes may be swapped, so export it with y before x" * (own[::-1] == wanted)
        raise InputError(f"the mask is {mask} pixels, but its image or truth is {image}{swapped}")
    return values.reshape(shape)


def _as_its_image(decoded: Decoded, stored: str | None, shape: tuple[int, ...] | None) -> Decoded:
    """A mask that does not name its axes has those given for its image, if it then fits."""
    letters = (stored or "").upper().replace("C", "")
    if len(letters) != decoded.pixels.ndim or set(decoded.axes) & set("TZC"):
        return decoded
    named = decoded._replace(axes=letters)
    return named if arrange(named, "YX")[0].shape == shape else decoded


def _values(
    source: PathLike | ArrayLike, shape: tuple[int, ...] | None, strokes: bool, stored: str | None
) -> tuple[np.ndarray, str, bool]:
    """Each pixel's number, what to call the source, and whether the numbers stand for colours."""
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    if path and path.suffix.lower() == brushes.SUFFIX:
        return brushes.read_labeling(path, strokes), str(source), True
    decoded, name = load(source, "the mask")
    decoded = _as_its_image(decoded, stored, shape)
    if decoded.axes.endswith("SYX") and shape == decoded.pixels.shape:
        decoded = decoded._replace(axes=decoded.axes.replace("S", "Q"))
    with about(name):
        values, coloured = _numbers(decoded, strokes)
    if path and strokes:
        values = brushes.by_listed_names(values, path)
    return values, name, coloured


def _is_outlines(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in regions.SUFFIXES


def read_drawn(
    source: PathLike | ArrayLike,
    shape: tuple[int, ...] | None,
    axes: str | None = None,
    *,
    unlabelled: int | None,
    partial: bool,
    strokes: bool,
    volume: bool = False,
    doubt: bool = True,
    stored: str | None = None,
    orientation: int = 1,
) -> Integer[np.ndarray, "*stack h w"]:
    """`read_mask` for an image with these `axes`. With `doubt`, common mistakes are refused.

    `stored` are the axes of the image's array, if its owner gave them. `orientation` is the tag
    by which the image was turned upright.
    """
    if _is_outlines(source):
        if strokes:
            raise InputError(f"{source}: holds outlines, not brush strokes; use --partial")
        outlined = regions.read_regions(Path(str(source)), shape, axes, partial, orientation)
        return _apart(outlined) if volume else outlined
    values, name, _ = _values(source, shape, strokes, stored)
    with about(name):
        values = _whole_numbers(_fitted(values, shape), unlabelled)
        if results.is_annotation(source):
            return _apart(values) if volume else values.astype(np.int32)
        if strokes:
            return brushes.as_labels(values)
        classes = pieces.interior_and_edge(values) if doubt else None
        if doubt and not classes:
            mistakes.check(values, name)
        if volume and values.ndim < 3:
            raise InputError("is a single plane, and --3d needs a stack")
        cells = _grown(values, *classes, name, volume) if classes else _cells(values, name, volume)
    return np.where(cells == 0, -1, cells) if partial else cells


def read_numbered(
    source: PathLike | ArrayLike,
    shape: tuple[int, ...],
    axes: str | None = None,
    *,
    volume: bool = False,
    stored: str | None = None,
    orientation: int = 1,
) -> Integer[np.ndarray, "*stack h w"]:
    """`read_drawn`, but a mask that numbers its cells keeps those numbers, as a table needs.

    Regions, colours, classes and a binary mask have none, and get new ones.
    """
    options = {"unlabelled": None, "partial": False, "strokes": False, "volume": volume}
    if not _is_outlines(source):
        values, name, coloured = _values(source, shape, False, stored)
        with about(name):
            values = _whole_numbers(_fitted(values, shape), None)
            if _is_result(source) or not coloured and _numbers_cells(values, name):
                return values
    return read_drawn(source, shape, axes, stored=stored, orientation=orientation, **options)


def _numbers_cells(values: np.ndarray, name: str) -> bool:
    if len(np.unique(values[values > 0])) == 1 or pieces.interior_and_edge(values):
        return False
    mistakes.check(values, name)
    return True


def _is_result(source: PathLike | ArrayLike) -> bool:
    """Whether labels are as jaxbind gives them. However poor, a result must get its score."""
    if isinstance(source, str | os.PathLike):
        return results.is_ours(Path(source))
    return getattr(source, "dtype", None) == np.int32


def read_mask(
    source: PathLike | ArrayLike,
    shape: tuple[int, ...] | None = None,
    *,
    unlabelled: int | None = None,
    partial: bool = False,
    strokes: bool = False,
    volume: bool = False,
) -> Integer[np.ndarray, "*stack h w"]:
    """Read labels: cells are numbered from 1 in each plane, 0 is background, −1 unlabelled.

    Args:
        source: a numbered, binary, palette or colour mask, as a path or an array; or the path
            of ImageJ regions, of GeoJSON, or of Labkit's `.labeling`.
        shape: the image's, which the mask must have. Regions and GeoJSON need it.
        unlabelled: a value that marks unlabelled pixels, as negative values and NaN always do.
        partial: only some cells are drawn, so all else is unlabelled.
        strokes: 0 is unpainted, 1 background, 2 cell, and 3 a boundary, which counts as
            background. Each connected stroke on a cell gets a number.
        volume: the last three axes are a volume, through which a cell keeps its number.

    Raises:
        InputError: if the source is no mask, or has another shape.
    """
    doubt = not _is_result(source)
    options = {"unlabelled": unlabelled, "partial": partial, "strokes": strokes, "volume": volume}
    return read_drawn(source, shape, doubt=doubt, **options)
