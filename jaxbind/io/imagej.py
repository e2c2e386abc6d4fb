"""The outline of each kind of ImageJ region, as ImageJ fills it."""

import numpy as np
from roifile import ROI_OPTIONS, ROI_TYPE, ImagejRoi

from jaxbind.errors import InputError
from jaxbind.io.polygons import Loop

MOVE, LINE, CLOSE = 0, 1, 4  # steps of a composite region's path; 2 and 3 are Bézier curves
_WITH_AREA = {ROI_TYPE.POLYGON, ROI_TYPE.RECT, ROI_TYPE.OVAL, ROI_TYPE.FREEHAND, ROI_TYPE.TRACED}
_ALONG_CURVE = np.linspace(0, 1, 33)[1:, None]
_FROM_PYTHON = ROI_OPTIONS.OVERLAY_LABELS | ROI_OPTIONS.OVERLAY_BACKGROUNDS  # as roifile sets them


def _bezier(controls: np.ndarray) -> np.ndarray:
    """Points along the curve, by de Casteljau's construction."""
    points = controls[:, None]
    while len(points) > 1:
        points = points[:-1] + _ALONG_CURVE * (points[1:] - points[:-1])
    return points[0]


def _path(values: np.ndarray) -> list[Loop]:
    """A composite region: each step is its kind, followed by its points."""
    loops: list[list[np.ndarray]] = []
    at = 0
    while at < len(values):
        step = values[at]
        if step not in range(CLOSE + 1) or not (loops or step == MOVE):
            raise InputError("has a composite region whose path is damaged")
        count = 0 if step == CLOSE else max(int(step), 1)
        points = values[at + 1 : at + 1 + 2 * count].reshape(count, 2)
        at += 1 + 2 * count
        if step == MOVE:
            loops.append([points])
        elif step == LINE:
            loops[-1].append(points)
        elif step != CLOSE:
            loops[-1].append(_bezier(np.vstack([loops[-1][-1][-1], points])))
    return [np.concatenate(loop) for loop in loops]


def _spline(nodes: Loop) -> Loop:
    """ImageJ's Fit Spline: a closed cubic, whose steps are the roots of the nodes' distances."""
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    closed = np.vstack([nodes, nodes[:1]])
    distances = np.hypot(*np.diff(closed, axis=0).T)
    knots = np.r_[0, np.maximum(np.sqrt(distances), 1e-3).cumsum()]
    count = int(np.clip(distances.sum() / 2, 100, 1e5))
    return CubicSpline(knots, closed, bc_type="periodic")(np.linspace(0, knots[-1], count))


def _rounded_box(roi: ImagejRoi) -> Loop:
    """ImageJ fills the whole pixels of a box, also one that was placed between them."""
    corner = np.array([roi.left, roi.top])
    size = np.array([roi.right, roi.bottom]) - corner
    # An oval is a rectangle whose corners are rounded all the way.
    arc = size if roi.roitype == ROI_TYPE.OVAL else np.minimum(roi.rounded_rect_arc_size, size)
    angles = (np.arange(720) + 0.5) * np.pi / 360
    circle = np.stack([np.cos(angles), np.sin(angles)], 1)
    return corner + (size + np.sign(circle) * (size - arc) + arc * circle) / 2


def is_pixel_chain(roi: ImagejRoi) -> bool:
    """Whether a program such as Cellpose listed the cell's outermost pixels, and not its edge."""
    points = roi.integer_coordinates
    if roi.options != _FROM_PYTHON or roi.roitype != ROI_TYPE.FREEHAND or points is None:
        return False
    steps = np.abs(points - np.roll(points, 1, 0))
    return len(points) > 4 and steps.max() == 1


@np.errstate(invalid="ignore")  # a corner that is no number is refused later
def loops(roi: ImagejRoi) -> list[Loop]:
    if roi.roitype not in _WITH_AREA:
        raise InputError(
            f"region {roi.name!r} is a {roi.roitype.name.lower()}, with no area; outline each cell"
        )
    if roi.multi_coordinates is not None:
        return _path(np.asarray(roi.multi_coordinates, float))
    if roi.roitype in (ROI_TYPE.RECT, ROI_TYPE.OVAL):
        return [_rounded_box(roi)]
    corners = np.asarray(roi.coordinates(), float)
    is_spline = roi.options & ROI_OPTIONS.SPLINE_FIT and len(corners) > 2
    return [_spline(corners) if is_spline else corners]
