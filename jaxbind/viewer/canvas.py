"""The layers that show an annotator's state, and the one that takes strokes."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Integer, Real
from napari.layers import Image, Labels, Points
from napari.utils.colormaps import CyclicLabelColormap

from jaxbind.analysis.background import sampled
from jaxbind.tasks.cells.interactive.uncertainty import UncertainObject
from jaxbind.viewer.tools import Stroke

# None is red or green, as images often are. A black line beside each parts it from any colour.
FOUND, LABELLED, BACKGROUND, UNCERTAIN = "#ffd600", "#00e5ff", "#8c8cff", "#ff4dff"
_RGB = ["red", "green", "blue"]
_STAINS = "gray", "green", "red", "blue"  # none has the colour of an outline
_SCREEN = 700  # px; on a larger image lines are drawn wider, or they would vanish
_CELLS_ACROSS = 8  # of the view, when it moves to an uncertain object


def _colours(*colours: str) -> CyclicLabelColormap:
    """For the labels from 1, over and over."""
    return CyclicLabelColormap(colors=["transparent", *colours])  # pyright: ignore


def _limits(channel: Any) -> tuple[float, float]:
    """Of a pyramid's levels, by the smallest; of a stack that is not in memory, by its middle."""
    channel = channel[-1] if isinstance(channel, list) else channel
    if not isinstance(channel, np.ndarray):
        channel = np.asarray(channel[tuple(size // 2 for size in channel.shape[:-2])])
    sample = sampled(channel, 300_000).astype(float)
    sample = sample[np.isfinite(sample)]
    low, high = np.percentile(sample, [0.1, 99.9]) if sample.size else (0.0, 1.0)
    return low, (high if high > low else low + 1)


def line_width(shape: tuple[int, ...]) -> int:
    return max(1, round(max(shape[-2:]) / _SCREEN))


def channel_layers(image: Real[np.ndarray, "channels ... h w"], names: list[str]) -> list[Any]:
    colours = itertools.cycle(_RGB if names[:3] == _RGB else _STAINS)
    return [
        Image(each, name=name, colormap=colour, blending="additive", contrast_limits=_limits(each))
        for each, name, colour in zip(image, names, colours, strict=False)
    ]


class Canvas:
    """Strokes are painted by napari's own brush on a layer that is wiped after each."""

    def __init__(self, viewer: Any, stroked: Callable[[Stroke], None]):
        self._viewer, self._stroked = viewer, stroked
        self._channels: list[Any] = []
        self._names: list[str] = []
        self._path: list[np.ndarray] = []
        self._line, self._brush, self._wide = 1, 10, False
        nothing = np.zeros((1, 1), np.uint8)
        marks = _colours(LABELLED, BACKGROUND, UNCERTAIN)
        self.marks: Any = Labels(nothing, name="your labels", colormap=marks, opacity=0.3)
        self.rims: Any = Labels(nothing, name="rims", colormap=_colours("black"), opacity=0.6)
        self.cells: Any = Labels(nothing, name="cells", colormap=_colours(FOUND, LABELLED))
        self.rings: Any = Points(
            name="least sure", face_color="transparent", border_color=UNCERTAIN
        )
        self.pen: Any = Labels(nothing.copy(), name="pen", colormap=_colours("white"))
        self.cells.opacity = 0.9
        self.pen.mouse_drag_callbacks.append(self._follow)
        self.pen.events.paint.connect(self._lift)

    def owns(self, layer: Any) -> bool:
        return any(layer == own for own in self._channels)

    def _follow(self, pen: Any, event: Any) -> Iterator[None]:
        self._path = []
        while event.type != "mouse_release" and pen.mode == "paint":
            self._path.append(pen.world_to_data(event.position))
            yield

    def _lift(self) -> None:
        if self._path:  # napari drops the last moves of a quick stroke
            self._path.append(self.pen.world_to_data(self._viewer.cursor.position))
        stroke = Stroke(np.reshape(self._path, (-1, 2)), self.pen.data > 0)
        self._path, self.pen.data = [], np.zeros_like(self.pen.data)
        self._stroked(stroke)

    def _arrange(self) -> None:
        """Put back what was removed, with the outlines above the image."""
        layers, own = self._viewer.layers, [self.marks, self.rims, self.cells, self.rings, self.pen]
        if all(layer in layers for layer in (*self._channels, *own)):
            return
        for layer in (*self._channels, *own):
            if layer in layers:
                layers.move(layers.index(layer), len(layers))
            else:
                layers.append(layer)
        for layer in own[:-1]:
            layer.editable = False

    def _remove(self, layers: Sequence[Any]) -> None:
        for layer in layers:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)

    def clear(self) -> None:
        self._remove([self.pen, self.rings, self.cells, self.rims, self.marks, *self._channels])

    def take_pen(self, wide: bool | None = None) -> None:
        """Make the mouse draw: with the brush, whose width napari lets be set, or a thin line."""
        if self._wide:
            self._brush = self.pen.brush_size
        self._wide = self._wide if wide is None else wide
        if self._channels:
            self._arrange()
            self._viewer.layers.selection.active = self.pen
            self.pen.visible, self.pen.selected_label, self.pen.mode = True, 1, "paint"
        self.pen.brush_size = self._brush if self._wide else self._line

    def show_image(
        self, image: Real[np.ndarray, "channels h w"], names: list[str], chosen: Sequence[int]
    ) -> None:
        """The view and the channels' colours stay, if the image is like the last."""
        resized = image.shape[1:] != self.pen.data.shape
        if names != self._names:
            self._remove(self._channels)
            self._names, self._channels = names, channel_layers(image, names)
        for place, (layer, channel) in enumerate(zip(self._channels, image, strict=True)):
            layer.data, layer.visible = channel, place in chosen
            layer.reset_contrast_limits_range()
            layer.contrast_limits = _limits(channel)
        self.pen.data = np.zeros(image.shape[1:], np.uint8)
        self._line = self.cells.contour = line_width(image.shape)
        self.rims.contour = 2 * self._line
        self.show_cells(np.full(image.shape[1:], -1), self.pen.data, [], None)
        self.take_pen()
        if resized:
            self._viewer.reset_view()

    def show_cells(
        self,
        mask: Integer[np.ndarray, "h w"],
        cells: Integer[np.ndarray, "h w"],
        uncertain: Sequence[UncertainObject],
        pointed: UncertainObject | None,
    ) -> None:
        marks = (mask > 0) + np.uint8(2) * (mask == 0)
        if pointed is not None:
            marks[pointed.box][pointed.inside] = 3
            uncertain = [pointed]
        self.marks.data = marks
        # The parity of a cell's number gives its colour, which so stays from update to update.
        numbers = np.where(cells > 0, 2 * cells.astype(np.int32) - (mask <= 0), 0)
        self.cells.data = self.rims.data = numbers
        self.rings.data = np.reshape([_middle(asked) for asked in uncertain], (-1, 2))
        if uncertain:
            sizes = np.array([1.25 * np.hypot(*asked.inside.shape) for asked in uncertain])
            self.rings.size, self.rings.border_width = (
                sizes,
                np.minimum(1.5 * self._line / sizes, 1),
            )
            self.rings.face_color, self.rings.border_color = "transparent", UNCERTAIN
        self.rings.selected_data = set()

    def toggle_outlines(self) -> None:
        visible = not self.cells.visible
        for layer in self.marks, self.rims, self.cells, self.rings:
            layer.visible = visible

    @property
    def centre(self) -> tuple[float, float]:
        *_, y, x = self._viewer.scene.camera.center
        return y, x

    def look_at(self, asked: UncertainObject, diameter: float) -> None:
        """Move there, and come closer if the cell would be too small to judge."""
        camera = self._viewer.scene.camera
        span = max(_CELLS_ACROSS * diameter, 2 * max(asked.inside.shape))
        camera.zoom = max(camera.zoom, min(self._viewer.canvas.size) / span)
        camera.center = _middle(asked)


def _middle(asked: UncertainObject) -> tuple[float, ...]:
    return tuple((side.start + side.stop - 1) / 2 for side in asked.box)
