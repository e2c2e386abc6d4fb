"""The cells of one frame, as the few numbers that linking needs. Planes and volumes are alike."""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Integer, Real

_POINTS = 48  # of each cell's pixels, on which overlaps are counted

Table = TypeVar("Table", bound=tuple)


def take(table: Table, rows: np.ndarray) -> Table:
    """Some rows of a named tuple of arrays, by their indices or by a mask."""
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    return type(table)(*(column.take(rows, 0) for column in table))  # pyright: ignore


def join(first: Table, second: Table) -> Table:
    """The rows of two named tuples of arrays."""
    return type(first)(*map(np.concatenate, zip(first, second, strict=True)))  # pyright: ignore


class Cells(NamedTuple):
    """A row for each cell. Lengths are in pixel widths, along every axis.

    Attributes:
        area: in pixels, or in a volume in voxels.
        brightness: the mean of the image, or 0 without one.
        margin: from the cell's bounding box to the nearest edge of the image.
    """

    label: Integer[np.ndarray, " n"]
    centre: Float[np.ndarray, "n d"]
    area: Float[np.ndarray, " n"]
    covariance: Float[np.ndarray, "n d d"]
    brightness: Float[np.ndarray, " n"]
    margin: Float[np.ndarray, " n"]


class Frame(NamedTuple):
    """A frame's labels and its cells.

    Attributes:
        spacing: a pixel's sides, in pixel widths.
        points: spread evenly over each cell, and measured from its centre.
    """

    time: int
    labels: Integer[np.ndarray, "*space"]
    spacing: Float[np.ndarray, " d"]
    cells: Cells
    points: Float[np.ndarray, "n points d"]

    @property
    def diameter(self) -> float:
        """Of a disc or a ball as large as the median cell."""
        size = np.median(self.cells.area) * self.spacing.prod()
        return float(
            (4 * size / np.pi) ** 0.5 if self.labels.ndim == 2 else np.cbrt(6 * size / np.pi)
        )

    def label_at(self, points: Float[np.ndarray, "*n d"]) -> Integer[np.ndarray, "*n"]:
        """The label under each point; 0 outside the image."""
        flat, inside = 0, True
        for axis, length in enumerate(self.labels.shape):
            index = np.rint(points[..., axis] / float(self.spacing[axis])).astype(np.intp)
            flat, inside = flat * length + index, inside & (index >= 0) & (index < length)
        return self.labels.ravel().take(flat, mode="clip") * inside


class _Runs(NamedTuple):
    """Stretches of one label along a row. There are far fewer of them than of pixels."""

    start: Integer[np.ndarray, " runs"]
    length: Integer[np.ndarray, " runs"]
    label: Integer[np.ndarray, " runs"]
    light: Float[np.ndarray, " runs"]


def _runs(labels: np.ndarray, image: np.ndarray | None) -> _Runs:
    flat = labels.ravel()
    begins = np.empty(flat.size, bool)
    np.not_equal(flat[1:], flat[:-1], out=begins[1:])
    begins[:: labels.shape[-1]] = True
    start = np.flatnonzero(begins)
    light = np.zeros(len(start))
    if image is not None:
        light = np.add.reduceat(
            np.nan_to_num(image.ravel(), posinf=0, neginf=0), start, dtype=float
        )
    runs = _Runs(start, np.diff(start, append=flat.size), flat[start], light)
    return take(runs, runs.label > 0)


def _by_cell(runs: _Runs) -> tuple[_Runs, Integer[np.ndarray, " runs"]]:
    """The runs sorted by cell, and the cell of each. Cells are in the order of their first
    pixels, so that nothing depends on how they were numbered."""
    _, first, owner = np.unique(runs.label, return_index=True, return_inverse=True)
    owner = np.argsort(np.argsort(first))[owner]
    order = np.argsort(owner, kind="stable")
    return take(runs, order), owner[order]


def _sample(runs: _Runs, corner: np.ndarray, area: np.ndarray) -> Float[np.ndarray, "n points d"]:
    """Pixels at equal steps through each cell's runs, whose first pixels are `corner`."""
    shares = (np.arange(_POINTS) + 0.5) / _POINTS
    place = ((np.cumsum(area) - area)[:, None] + area[:, None] * shares).astype(np.intp)
    ends = np.cumsum(runs.length)
    run = np.repeat(np.arange(len(ends), dtype=np.int32), runs.length).take(place)
    points = corner.take(run, 0)
    points[..., -1] += place - (ends - runs.length)[run]
    return points


def measure(
    time: int,
    labels: Integer[np.ndarray, "*space"],
    spacing: Float[np.ndarray, " d"],
    image: Real[np.ndarray, "*space"] | None = None,
) -> Frame:
    """Every positive number of `labels` is one cell."""
    labels = np.ascontiguousarray(labels)
    runs, owner = _by_cell(_runs(labels, image))
    first = np.flatnonzero(np.diff(owner, prepend=-1))
    along_row = np.eye(labels.ndim)[-1]
    corner = np.stack(np.unravel_index(runs.start, labels.shape), 1).astype(float)
    middle = corner + np.outer((runs.length - 1) / 2, along_row)

    area = np.add.reduceat(runs.length, first).astype(float)
    share = runs.length / area[owner]
    centre = np.add.reduceat(share[:, None] * middle, first)
    offset = middle - centre[owner]
    covariance = np.add.reduceat(np.einsum("r,ri,rj->rij", share, offset, offset), first)
    covariance[:, -1, -1] += np.add.reduceat(share * (runs.length**2 - 1) / 12, first)
    covariance += np.eye(labels.ndim) / 12  # a pixel is a box, not a point

    beyond = np.array(labels.shape) - 1 - (2 * middle - corner)
    margin = np.minimum.reduceat(np.minimum(corner, beyond), first) * spacing
    cells = Cells(
        label=runs.label[first],
        centre=centre * spacing,
        area=area,
        covariance=covariance * np.outer(spacing, spacing),
        brightness=np.add.reduceat(runs.light, first) / area,
        margin=margin.min(1),
    )
    points = ((_sample(runs, corner, area) - centre[:, None]) * spacing).astype(np.float32)
    return Frame(time, labels, spacing, cells, points)
