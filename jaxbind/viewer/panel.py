"""The dock widget. It passes strokes to an `Annotator`, and keeps all slow work in threads."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication, QFileDialog, QWidget

from jaxbind.errors import InputError
from jaxbind.io.decoders import decode
from jaxbind.io.files import PathLike
from jaxbind.io.labelled import is_path
from jaxbind.tasks.cells.checkpoint import SHIPPED, as_model
from jaxbind.tasks.cells.interactive.annotator import Annotator
from jaxbind.tasks.cells.interactive.uncertainty import UncertainObject
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.options import counted
from jaxbind.viewer.canvas import Canvas
from jaxbind.viewer.controls import Controls
from jaxbind.viewer.jobs import Jobs
from jaxbind.viewer.tools import TOOLS, Stroke, Tool
from jaxbind.viewer.worker import Worker

_RINGS = 5  # uncertain objects that are marked at a time
_READING = "stack", "axes", "group_channels"


class Panel(QWidget):
    """Corrections are made and shown at once. Saving, updating and long jobs have a thread each."""

    def __init__(self, napari_viewer: Any):
        super().__init__()
        self._viewer = napari_viewer
        self.annotator: Annotator | None = None
        self.controls, self.canvas = Controls(self), Canvas(napari_viewer, self._stroked)
        self._solver = Worker(self, self.controls.complain)
        self._jobs = Jobs(self, self.controls, self._enable)
        self._saver, self._saved = Worker(self, self._not_saved), True
        self._saving = threading.Lock()
        self._inputs: Sequence[Any] = ()
        self._waiting: dict[str, Any] = {}
        self._model: CellModel | None = None  # to start from
        self._model_name, self._reading = "cells", {}
        self._tool, self._wanted, self._loading = TOOLS[0], 0, 0
        self._updating = self._outdated = self._closed = False
        self._near: tuple[float, float] | None = None  # a correction that waits for its update
        self._pointed: UncertainObject | None = None
        self._passed: list[tuple[int, int]] = []  # uncertain objects that were skipped
        self._connect()
        self.controls.tools[0].click()
        self._enable()
        self.controls.say("Open a folder of images, or select an image layer and press Layers.")

    def _connect(self) -> None:
        controls = self.controls
        actions = {
            controls.open_folder: self._open_folder,
            controls.open_files: self._open_files,
            controls.open_layers: self._open_layers,
            controls.previous: lambda: self._go_to(self._wanted - 1),
            controls.next: lambda: self._go_to(self._wanted + 1),
            controls.undo: lambda: self._step(Annotator.undo, "Nothing to undo on this image."),
            controls.redo: lambda: self._step(Annotator.redo, "Nothing to redo on this image."),
            controls.hide: self.canvas.toggle_outlines,
            controls.ask: self._point,
            controls.yes: lambda: self._answer(is_cell=True),
            controls.no: lambda: self._answer(is_cell=False),
            controls.refine: lambda: self._jobs.refine(self._loop, self._update),
            controls.save: lambda: self._jobs.save_model(self._loop),
            controls.run: lambda: self._jobs.run(
                self._loop, self._inputs, self._reading, self._save
            ),
            controls.cancel: self._jobs.cancel,
        }
        for button, tool in zip(controls.tools, TOOLS, strict=True):
            actions[button] = functools.partial(self._choose, tool)
        for button, action in actions.items():
            button.clicked.connect(lambda _=False, action=action: action())
        controls.images.activated.connect(self._go_to)
        controls.plane.valueChanged.connect(lambda plane: self._go_to(self._loop.index, plane))
        controls.model.textActivated.connect(self._choose_model)
        controls.diameter.valueChanged.connect(self._set_diameter)
        if application := QApplication.instance():
            application.aboutToQuit.connect(self._close)

    def _close(self) -> None:
        """Labels that wait to be saved still are."""
        self._closed = True
        self._jobs.cancel()

    def changeEvent(self, a0: QEvent | None) -> None:
        """napari closes a dock widget by taking it from its parent."""
        if a0 is not None and a0.type() == QEvent.Type.ParentChange and self.parent() is None:
            self._close()
            self.canvas.clear()
        super().changeEvent(a0)

    @property
    def _loop(self) -> Annotator:
        assert self.annotator is not None
        return self.annotator

    @property
    def _ready(self) -> bool:
        return self.annotator is not None and not self._loading and not self._closed

    @property
    def busy(self) -> bool:
        return self._jobs.running or self._saver.pending + self._solver.pending > 0

    def _save(self, loop: Annotator) -> None:
        """One thread at a time, so that none returns while another is still writing."""
        with self._saving:
            loop.save()

    def _not_saved(self, error: Exception) -> None:
        self._saved = False
        self.controls.complain(error)
        self._show_cells()

    def _enable(self) -> None:
        controls, opened, idle = self.controls, self.annotator is not None, not self._jobs.running
        for part in controls.browsing, controls.correcting, controls.asking:
            part.setEnabled(opened)
        for part in controls.setup, controls.actions:
            part.setEnabled(opened and idle)
        for button in controls.yes, controls.no:
            button.setEnabled(self._pointed is not None)
        controls.opening.setEnabled(idle)
        controls.run.setEnabled(all(map(is_path, self._inputs)))
        controls.running.setVisible(not idle)

    # Opening

    def open(self, inputs: Sequence[Any], labels: PathLike | None = None, **options: Any) -> None:
        """Begin with these files, folders or arrays, and the options of `Annotator`. With no
        inputs, the options wait for the first that are opened."""
        options = self._waiting | ({"labels": labels} if labels else {}) | options
        self._waiting = {} if inputs else options
        if not inputs:
            return
        model = options.pop("model", None)
        reading = {name: options[name] for name in _READING if name in options}

        def read() -> tuple[Annotator, CellModel]:
            start = as_model(model or self._model or "cells")
            return Annotator(inputs, model=start, auto=False, **options), start

        def opened(result: tuple[Annotator, CellModel]) -> None:
            (self.annotator, self._model), self._inputs, self._reading = result, inputs, reading
            self._wanted = self._loop.index
            self._model_name = Path(model).name if model else self._model_name
            self.controls.images.clear()
            self.controls.images.addItems(self._loop.names)
            _set_quietly(self.controls.diameter, round(options.get("diameter") or 0))

        self._load(read, opened)

    def _open_folder(self) -> None:
        if folder := QFileDialog.getExistingDirectory(self, "A folder of images"):
            self.open([folder])

    def _open_files(self) -> None:
        if files := QFileDialog.getOpenFileNames(self, "Images")[0]:
            self.open(files)

    def _open_layers(self) -> None:
        """Layers that each show one file are read from it. Others are the channels of an image."""
        selected = self._viewer.layers.selection
        images = (each for each in self._viewer.layers if isinstance(each, Image))
        layers = [each for each in images if each in selected and not self.canvas.owns(each)]
        shapes = {None if layer.multiscale else layer.data.shape for layer in layers}
        if layers and all(map(_shows_one_file, layers)):
            self.open(list(dict.fromkeys(layer.source.path for layer in layers)))
        elif len(layers) > 3 or len(shapes) != 1 or None in shapes:
            advice = "Select one to three image layers of your own, of one shape and scale."
            return self.controls.say(advice, trouble=True)
        elif folder := QFileDialog.getExistingDirectory(self, "A folder for your labels"):
            pixels, axes = _as_array(layers)
            self.open([pixels], folder, axes=axes)
        else:
            return None
        for layer in layers:
            layer.visible = False

    def _load(self, job: Callable[[], Any], then: Callable[[Any], object] = lambda _: None) -> None:
        """Change what is shown. Until that is done, strokes would land on the wrong image."""

        def loaded(result: Any) -> None:
            then(result)
            self.controls.say("")

        def ended() -> None:
            self._loading -= 1
            self._show_image()

        self._loading += 1
        self.controls.say("Reading…")
        self._solver.submit(job, loaded, ended)

    def _show_image(self) -> None:
        if not self._ready:
            return
        loop, controls = self._loop, self.controls
        controls.images.setCurrentIndex(loop.index)
        controls.plane.setVisible(loop.planes > 1)
        _set_quietly(controls.plane, loop.plane, most=loop.planes - 1)
        if controls.model.findText(self._model_name) < 0:
            controls.model.insertItem(controls.model.count() - 1, self._model_name)
        controls.model.setCurrentText(self._model_name)
        for place, box in enumerate(controls.list_channels(loop.channel_names, loop.channels)):
            box.clicked.connect(lambda _=False, place=place: self._toggle_channel(place))
        self._near, self._pointed, self._passed = None, None, []
        self.canvas.show_image(loop.image, loop.channel_names, loop.channels)
        self._update()
        self._show_cells()

    def _go_to(self, index: int, plane: int = 0) -> None:
        if 0 <= index < len(self._loop.names):
            self._wanted = index
            self._load(functools.partial(self._loop.go_to, index, plane))

    def _start_again(self, channels: Sequence[int] | None, model: PathLike | None = None) -> None:
        loop, diameter = self._loop, self.controls.diameter.value() or None

        def start() -> CellModel:
            chosen = as_model(model or self._model)
            loop.start_from(chosen, channels=channels, diameter=diameter)
            return chosen

        def started(chosen: CellModel) -> None:
            self._model = chosen
            self._model_name = Path(model).name if model else self._model_name

        self._load(start, started)

    def _set_diameter(self, value: int) -> None:
        if value == 1:  # a step up from "auto"
            _set_quietly(self.controls.diameter, round(self._loop.diameter or 0))
        self._start_again(self._loop.channels)

    def _choose_model(self, name: str) -> None:
        if name not in SHIPPED:
            name = QFileDialog.getOpenFileName(self, "A model from jaxbind")[0]
        self.controls.model.setCurrentText(self._model_name)
        if name:
            self._start_again(None, name)

    def _toggle_channel(self, place: int) -> None:
        """One always stays, and one too many takes the place of the first."""
        assert self._model is not None
        before = self._loop.channels
        after = [each for each in before if each != place] + [place] * (place not in before)
        self._start_again(sorted(after[-self._model.cell_basis.most_channels :]) or before)

    # Correcting

    def _choose(self, tool: Tool) -> None:
        self._tool = tool
        width = "[ and ] set the width. " * tool.brush
        self.controls.hint.setText(f"{tool.hint} {width}Hold Space to pan; scroll to zoom.")
        self.canvas.take_pen(tool.brush)

    def _correct(self, correction: Callable[[], object]) -> None:
        if not self._ready:
            return
        try:
            self.controls.say("")
            correction()
        except InputError as error:
            return self.controls.complain(error)
        self._saved = True
        self._saver.submit(functools.partial(self._save, self._loop))
        if self._pointed and (self._loop.mask[self._pointed.point] >= 0):
            self._pointed = None
        self._update()
        self._show_cells()

    def _stroked(self, stroke: Stroke) -> None:
        self._near = None if stroke.start is None else tuple(stroke.start)
        self._correct(lambda: self._tool.apply(self._loop, stroke))

    def _step(self, step: Callable[[Annotator], bool], nothing: str) -> None:
        self._correct(lambda: step(self._loop) or self.controls.say(nothing))

    def _point(self) -> None:
        if not self._ready:
            return
        if self._pointed is not None:
            self._passed.append(self._pointed.point)
        self._pointed = next(iter(self._uncertain()), None)
        if self._pointed is None:
            self._passed = []
            self.controls.say("Nothing more to ask about on this image.")
        else:
            self.canvas.look_at(self._pointed, self._loop.diameter or 0)
            self.controls.say(
                "Is the marked patch one cell? Answer, correct it with a tool, or skip it."
            )
        self._show_cells()

    def _answer(self, is_cell: bool) -> None:
        if self._ready and self._pointed is not None:
            loop, self._near = self._loop, self._pointed.point
            region = self._pointed.region & (loop.mask < 0)
            self._correct(lambda: loop.draw(region) if is_cell else loop.mark_background(region))
            self._point()

    def _uncertain(self) -> list[UncertainObject]:
        uncertain = self._loop.doubts(_RINGS + len(self._passed))
        return [each for each in uncertain if not any(map(each.holds, self._passed))][:_RINGS]

    def _update(self) -> None:
        """One tile at a time, so that a new correction need not wait for a whole large image."""
        self._outdated = True
        if self._updating or not self._ready:
            return

        def updated(complete: bool) -> None:
            self._outdated |= not complete

        def ended() -> None:
            self._updating = False
            if self._outdated:
                self._update()
            self._show_cells()

        self._updating, self._outdated = True, False
        near, self._near = self._near or self.canvas.centre, None
        self._solver.submit(functools.partial(self._loop.update, near), updated, ended)

    def _show_cells(self) -> None:
        if not self._ready:
            return
        loop = self._loop
        self.canvas.show_cells(loop.mask, cells := loop.cells, self._uncertain(), self._pointed)
        if loop.diameter is None:
            state = "Segmenting; the first time takes longest…"
        else:
            self.controls.diameter.setSpecialValueText(f"auto: {loop.diameter:.0f} px")
            state = f"{counted(cells.max(), 'cell')} here{'; updating…' if self._updating else '.'}"
        saved = f", saved in {loop.folder.name}" if loop.folder and loop.labelled else ""
        saved = saved if self._saved else ", but NOT SAVED"
        self.controls.summary.setText(f"{state}\n{loop.labelled} labelled in all{saved}.")
        self._enable()


def _shows_one_file(layer: Any) -> bool:
    """Of several files that were opened as a stack, napari remembers only the first."""
    if not layer.source.path:
        return False
    if layer.ndim == 2 or layer.multiscale or Path(layer.source.path).is_dir():
        return True
    try:
        return math.prod(layer.data.shape) <= decode(Path(layer.source.path)).pixels.size
    except InputError:  # only a plugin of napari reads it
        return False


def _as_array(layers: Sequence[Any]) -> tuple[np.ndarray, str]:
    """Their planes in one stack, with the channels last."""
    arrays = (
        np.asarray(each.data) if each.rgb else np.asarray(each.data)[..., None] for each in layers
    )
    pixels = np.concatenate(list(arrays), -1)
    pixels = pixels.reshape(-1, *pixels.shape[-3:])
    kept = "".join(axis for axis, size in zip("TYXC", pixels.shape, strict=True) if size > 1)
    return pixels.squeeze(), kept


def _set_quietly(box: Any, value: int, most: int | None = None) -> None:
    box.blockSignals(True)
    box.setMaximum(box.maximum() if most is None else most)
    box.setValue(value)
    box.blockSignals(False)
