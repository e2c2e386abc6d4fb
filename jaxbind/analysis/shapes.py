"""The shapes of all cells of a plane at once.

The definitions are those of scikit-image's `regionprops`, which takes the cells one by one and
would need a large share of a whole command's time.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Integer

_SIDES = (-1, 0), (1, 0), (0, -1), (0, 1)
_CORNERS = (-1, -1), (-1, 1), (1, -1), (1, 1)
# A border pixel's share of the perimeter, by its neighbours on the border: at sides, at corners.
_LENGTHS = np.zeros((5, 5))
_LENGTHS[2:4, :3] = 1
_LENGTHS[0, 2] = _LENGTHS[1, 3] = 2**0.5
_LENGTHS[1, 1:3] = (1 + 2**0.5) / 2

PerCell = Float[np.ndarray, " cells"]


def _hull_side(rows: np.ndarray, ends: np.ndarray, height: int, wanted: np.ndarray) -> np.ndarray:
    """The left side of each cell's convex hull, around the middles of its pixels' edges.

    `ends` are the leftmost pixels in `rows`. The cells lie below each other, `height` rows apart.
    """
    y, x = (rows[:, None] + [-0.5, 0, 0.5]).ravel(), (ends[:, None] + [0, -0.5, 0]).ravel()
    new = np.flatnonzero(np.diff(y, prepend=-1))
    y, x = y[new], np.minimum.reduceat(x, new)
    while True:
        down, right, cell = np.diff(y), np.diff(x), y // height
        dent = (right[:-1] * down[1:] >= right[1:] * down[:-1]) & (cell[:-2] == cell[2:])
        if not dent.any():
            return np.interp(wanted, y, x)
        kept = np.pad(~dent, 1, constant_values=True)
        y, x = y[kept], x[kept]


@dataclass(frozen=True)
class Cells:
    """The pixels of a plane's cells, row by row; `owner` is each pixel's index into `numbers`."""

    labels: Integer[np.ndarray, "h w"]
    y: Integer[np.ndarray, " pixels"]
    x: Integer[np.ndarray, " pixels"]
    owner: Integer[np.ndarray, " pixels"]
    numbers: Integer[np.ndarray, " cells"]
    areas: Integer[np.ndarray, " cells"]

    @classmethod
    def of(cls, labels: Integer[np.ndarray, "h w"]) -> "Cells":
        figure = labels > 0
        y, x = np.divmod(np.flatnonzero(figure), labels.shape[1])
        values = labels[figure]
        numbers, areas = np.unique(values, return_counts=True)
        return cls(labels, y, x, np.searchsorted(numbers, values), numbers, areas)

    def sum(self, values: np.ndarray) -> PerCell:
        return np.bincount(self.owner, values, len(self.numbers))

    def mean(self, values: np.ndarray) -> PerCell:
        return self.sum(values) / self.areas

    def touch_edge(self) -> Integer[np.ndarray, " cells"]:
        rims = self.labels[0], self.labels[-1], self.labels[:, 0], self.labels[:, -1]
        return np.isin(self.numbers, np.concatenate(rims)).astype(int)

    def axes(self, pixel_size: tuple[float, float]) -> tuple[PerCell, PerCell]:
        """The major and the minor axis of the ellipse with the same second moments."""
        y = (self.y - self.mean(self.y)[self.owner]) * pixel_size[0]
        x = (self.x - self.mean(self.x)[self.owner]) * pixel_size[1]
        yy, xx, yx = self.mean(y * y), self.mean(x * x), self.mean(y * x)
        middle, spread = (yy + xx) / 2, np.hypot((yy - xx) / 2, yx)
        return 4 * np.sqrt(middle + spread), 4 * np.sqrt(np.maximum(middle - spread, 0))

    def perimeters(self) -> PerCell:
        """The length of the line through the centres of the border's pixels."""
        padded = np.pad(self.labels, 1)
        around = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
        inner = np.logical_and.reduce([other == self.labels for other in around])
        on_border = ~inner[self.labels > 0]
        padded[1:-1, 1:-1][inner] = 0
        border, width = padded.ravel(), padded.shape[1]
        places = (self.y[on_border] + 1) * width + self.x[on_border] + 1
        own = border[places]
        sides, corners = (
            sum(border[places + down * width + right] == own for down, right in steps)
            for steps in (_SIDES, _CORNERS)
        )
        return np.bincount(self.owner[on_border], _LENGTHS[sides, corners], len(self.numbers))

    def solidities(self) -> PerCell:
        """The area as a share of the pixels within the convex hull."""
        if not len(self.numbers):
            return np.zeros(0)
        height = len(self.labels) + 2
        rows = self.owner * height + self.y + 1
        changes = rows[1:] != rows[:-1]
        ends = np.flatnonzero(np.r_[True, changes] | np.r_[changes, True])  # only these can matter
        ends = ends[np.argsort(rows[ends], kind="stable")]
        rows, x = rows[ends], self.x[ends]
        first = np.flatnonzero(np.diff(rows, prepend=-1))
        last = np.flatnonzero(np.diff(rows, append=-1))
        counts = np.bincount(self.owner[ends])
        bounds = np.cumsum(counts)
        tops, bottoms = rows[bounds - counts], rows[bounds - 1]
        spanned = np.concatenate(list(map(np.arange, tops, bottoms + 1)))
        left = _hull_side(rows[first], x[first], height, spanned)
        right = -_hull_side(rows[last], -x[last], height, spanned)
        widths = np.floor(right + 1e-6) - np.ceil(left - 1e-6) + 1
        return self.areas / np.bincount(spanned // height, widths)
