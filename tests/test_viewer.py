"""The real widget in a real napari, driven by mouse and key events. It needs a display."""

import importlib.util
import os
import sys
import threading
import time

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import jaxbind
from jaxbind.tasks.cells.train import finetune
from jaxbind.tasks.cells.train.network.loop import Descent

_DISPLAY = sys.platform != "linux" or os.environ.get("DISPLAY")
if not (importlib.util.find_spec("napari") and _DISPLAY) and not os.environ.get("NEEDS_VIEWER"):
    pytest.skip("needs the extra napari and a display", allow_module_level=True)

# What napari and Qt's wrappers warn of among themselves is not ours to mend.
pytestmark = pytest.mark.filterwarnings("ignore:::(?!jaxbind)")
PATIENCE = 600  # s; only a hang takes so long


class Person:
    """Sits before a viewer with the plugin's widget."""

    def __init__(self, widget="Annotate"):
        import napari
        from qtpy import QtCore, QtTest

        self.qt, self.test = QtCore.Qt, QtTest.QTest
        self.viewer = napari.Viewer()
        self.viewer.window.resize(1100, 800)
        _, self.panel = self.viewer.window.add_plugin_dock_widget("jaxbind-clm", widget)
        self.controls, self.window = (
            getattr(self.panel, "controls", self.panel),
            self.panel.window(),
        )
        self.screen = self.viewer.window._qt_viewer.canvas.native
        self.window.activateWindow()
        self.wait(self.window.isActiveWindow)

    def wait(self, until=None):
        from qtpy.QtWidgets import QApplication

        deadline = time.monotonic() + PATIENCE
        while QApplication.processEvents() or not (until() if until else not self.panel.busy):
            assert time.monotonic() < deadline, self.controls.message.text()
            time.sleep(0.02)

    def press(self, keys):
        from qtpy.QtGui import QKeySequence

        self.test.keySequence(self.screen, QKeySequence(keys))

    def click(self, button):
        self.test.mouseClick(button, self.qt.MouseButton.LeftButton)

    def move(self, place):
        """napari drops moves that come too fast, so this one is repeated until it arrives."""
        before = self.viewer.cursor.position
        self.wait(
            lambda: self.test.mouseMove(self.screen, place) or self.viewer.cursor.position != before
        )

    def drag(self, *points):
        from qtpy.QtCore import QPoint

        camera, middle = (
            self.viewer.scene.camera,
            (self.screen.height() / 2, self.screen.width() / 2),
        )
        places = (np.array(points) - camera.center[-2:]) * camera.zoom + middle
        first, *others = places = [QPoint(round(x), round(y)) for y, x in places]
        self.test.mousePress(self.screen, self.qt.MouseButton.LeftButton, pos=first)
        for place in others:
            self.move(place)
        self.test.mouseRelease(self.screen, self.qt.MouseButton.LeftButton, pos=places[-1])

    @property
    def mask(self):
        return self.panel.annotator.mask

    @property
    def cells(self):
        return self.viewer.layers["cells"].data

    @property
    def message(self):
        return self.controls.message.text()


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        home = tmp_path_factory.mktemp("napari")
        patch.setenv("NAPARI_CONFIG", str(home / "settings.yaml"))
        for name in "XDG_CONFIG_HOME", "XDG_CACHE_HOME":
            patch.setenv(name, str(home))
        yield


@pytest.fixture(scope="module")
def seated(settings):
    person = Person()
    yield person
    person.viewer.close()


@pytest.fixture
def person(seated, workspace, monkeypatch):
    """With images/a.tif open. Qt would end the process on an error in one of its callbacks."""
    errors = []
    monkeypatch.setattr(sys, "excepthook", lambda _, error, __: errors.append(error))
    seated.panel.open(["images"], model="nuclei", diameter=18)
    seated.wait()
    seated.viewer.reset_view()
    yield seated
    seated.wait()
    assert not errors


def answer(monkeypatch, dialog, result):
    monkeypatch.setattr(f"qtpy.QtWidgets.QFileDialog.{dialog}", lambda *_: result)


def middle(region):
    depth = ndimage.distance_transform_edt(np.pad(region, 1))[1:-1, 1:-1]
    return np.unravel_index(depth.argmax(), depth.shape)


def largest(cells):
    return cells == np.bincount(cells.ravel())[1:].argmax() + 1


def test_each_tool_labels_what_it_touches_and_keys_undo_it(person):
    found = person.cells
    assert jaxbind.score("masks/a_masks.tif", found).ap() >= 0.8
    cell, (y, x) = largest(found), middle(largest(found))
    person.press("A")
    person.drag((y, x))
    assert (person.mask == np.where(cell, 1, -1)).all()
    assert (person.viewer.layers["your labels"].data == cell).all()
    person.press("C")
    person.drag((y - 16, x), (y, x), (y + 16, x))
    assert 0 < person.mask[y, x - 3] != person.mask[y, x + 3] > 0
    person.press("J")
    person.drag((y, x - 3), (y, x + 3))
    assert len(np.unique(person.mask[cell])) == 1
    person.press("D")
    person.drag((y, x))
    person.wait()
    assert not person.mask[cell].any()
    assert not person.cells[cell].any()
    assert (tifffile.imread("images/annotations/a_masks.tif") == person.mask).all()
    person.drag((y, x))
    assert person.message == "there is no cell here"
    for _ in range(4):
        person.press("Ctrl+Z")
    person.wait()
    assert (person.cells == found).all()
    person.press("Ctrl+Shift+Z")
    assert (person.mask == np.where(cell, 1, -1)).all()


def test_cells_and_background_are_drawn_painted_and_erased(person):
    person.press("O")
    person.drag((19.5, 19.5), (19.5, 39.5), (39.5, 39.5), (39.5, 19.5))
    assert (person.mask[20:40, 20:40] == 1).all()
    assert np.count_nonzero(person.mask >= 0) == 400
    person.press("P")
    person.drag((30, 36), (30, 50))
    person.drag((70, 20), (70, 30))
    person.press("B")
    person.drag((70, 60), (90, 60))
    person.press("E")
    person.drag((90, 60))
    person.wait()
    assert person.mask[[30, 70, 75, 90], [50, 25, 60, 60]].tolist() == [1, 2, 0, -1]
    assert len(np.unique(person.cells[person.mask == 1])) == 1
    assert not person.viewer.layers["pen"].data.any()
    person.test.keyPress(person.screen, person.qt.Key.Key_Space)
    person.drag((70, 25))
    person.test.keyRelease(person.screen, person.qt.Key.Key_Space)
    assert person.mask[70, 25] == 2
    person.drag((70, 25))
    assert person.mask[70, 25] == -1


def test_it_points_to_doubts_and_labels_add_up_over_images(person):
    first, second = person.panel.annotator.doubts(2)
    assert len(person.viewer.layers["least sure"].data) == 5
    person.press("N")
    assert ((person.viewer.layers["your labels"].data == 3) == first.region).all()
    assert np.abs(np.subtract(person.viewer.scene.camera.center[-2:], first.point)).max() < 9
    person.press("N")
    person.press("Y")
    assert (person.mask == np.where(second.region, 1, -1)).all()
    asked = person.viewer.layers["your labels"].data == 3
    assert not asked[first.point]
    person.press("X")
    assert ((person.mask == 0) == asked).all()
    person.press("PgDown")
    person.wait()
    assert (person.viewer.layers["channel 0"].data == tifffile.imread("images/b.tif")).all()
    person.viewer.layers.selection.active = person.viewer.layers["channel 0"]
    person.viewer.layers.remove("cells")
    person.viewer.reset_view()
    person.press("A")
    person.drag(middle(largest(person.cells)))
    person.wait()
    assert "2 labelled in all, saved in annotations" in person.controls.summary.text()
    person.click(person.controls.previous)
    person.wait()
    assert person.mask[second.point] == 1


def test_refining_leaves_the_window_alive_and_can_be_cancelled(person, monkeypatch):
    """The steps themselves are tested without a window."""
    gate = threading.Semaphore(0)

    def step(_, state, *__):
        assert gate.acquire(timeout=PATIENCE)
        return state, 0.0

    monkeypatch.setattr(Descent, "step", step)
    monkeypatch.setattr(finetune, "STEPS", 4)
    person.press("R")
    person.wait()
    assert person.message.startswith("no cell is labelled")
    person.press("A")
    person.drag(middle(largest(person.cells)))
    try:
        person.press("R")
        gate.release()
        person.wait(lambda: person.controls.progress.value() == 25)
        person.drag(middle(largest(person.cells * (person.mask < 0))))
        person.wait(lambda: "updating" not in person.controls.summary.text())
        assert person.mask.max() == 2
        person.click(person.controls.cancel)
    finally:
        gate.release(9)
    person.wait()
    assert person.message == "Cancelled."
    person.press("R")
    person.wait()
    assert person.message.startswith("Refined")
    assert jaxbind.load_model("images/annotations/refined.model").diameter == 18


def test_the_model_is_saved_and_run_on_the_folder(person, monkeypatch):
    deleted = largest(person.cells)
    person.press("D")
    person.drag(middle(deleted))
    assert (person.mask == 0).any(), person.message
    answer(monkeypatch, "getSaveFileName", ("my.model", ""))
    answer(monkeypatch, "getExistingDirectory", "out")
    for button in person.controls.save, person.controls.run:
        person.click(button)
        person.wait()
    assert person.message == "2 of 2 done, in out."
    assert not tifffile.imread("out/a_labels.tif")[deleted].any()
    labels = jaxbind.segment("images/b.tif", "my.model")
    assert (tifffile.imread("out/b_labels.tif") == labels).all()
    taught, shipped = jaxbind.load_model("my.model"), jaxbind.load_model()
    assert (taught.pixel_coefficients != shipped.pixel_coefficients).any()


def test_layers_become_channels_that_can_be_picked(person, monkeypatch):
    image = tifffile.imread("images/a.tif")
    layers = [person.viewer.add_image(each) for each in (image.T, image)]
    person.viewer.layers.selection = layers
    answer(monkeypatch, "getExistingDirectory", "mine")
    person.click(person.controls.open_layers)
    person.wait()
    assert jaxbind.score("masks/a_masks.tif", person.cells.T).ap() >= 0.7
    person.controls.channels[1].click()
    person.wait()
    assert [box.isChecked() for box in person.controls.channels] == [False, True]
    assert jaxbind.score("masks/a_masks.tif", person.cells).ap() >= 0.7
    assert not person.controls.run.isEnabled()


def test_files_opened_as_a_stack_are_all_there(person, monkeypatch):
    files = ["images/a.tif", "images/b.tif"]
    person.viewer.layers.selection = person.viewer.open(files, stack=True, plugin="napari")
    answer(monkeypatch, "getExistingDirectory", "mine")
    person.click(person.controls.open_layers)
    person.wait()
    person.controls.plane.setValue(1)
    person.wait()
    assert (person.panel.annotator.image == tifffile.imread("images/b.tif")).all()


def test_no_hint_is_clipped(person):
    hint = person.controls.hint
    for button in person.controls.tools:
        person.click(button)
        person.wait()
        assert hint.height() >= hint.heightForWidth(hint.width()), hint.text()


def test_a_bad_image_is_named_in_plain_text_and_so_is_a_failure_to_save(person, tmp_path):
    (tmp_path / "images/a<b>.tif").write_bytes(b"II*\0")
    person.panel.open(["images"], diameter=18)
    person.wait()
    person.press("PgDown")
    person.wait()
    assert "a<b>.tif" in person.message
    assert person.controls.message.textFormat() == person.qt.TextFormat.PlainText
    assert person.controls.images.currentText() == "a"
    person.press("PgDown")
    person.wait()
    assert person.controls.images.currentText() == "b"
    (tmp_path / "images/annotations").touch()
    person.press("B")
    person.drag((50, 50))
    person.wait()
    assert "NOT SAVED" in person.controls.summary.text()


def test_the_command_opens_the_widget_on_its_images(seated, run, monkeypatch):
    import napari

    monkeypatch.setattr(napari, "Viewer", lambda **_: seated.viewer)
    monkeypatch.setattr(napari, "run", seated.wait)
    assert run("annotate images/b.tif --model nuclei --diameter 18 --labels mine")[0] == 0
    assert jaxbind.score("masks/b_masks.tif", seated.cells).ap() >= 0.8
    assert seated.panel.annotator.folder.name == "mine"
    monkeypatch.setenv("QT_QPA_PLATFORM", "none-such")
    status, _, error = run("annotate images")
    assert (status, error.count("\n")) == (1, 1)
    assert "Qt cannot open a window" in error


def test_closing_the_widget_takes_its_layers_away(person):
    """It comes last, as the others share the widget."""
    person.viewer.window.remove_dock_widget(person.panel)
    assert not {"pen", "cells", "channel 0"} & {layer.name for layer in person.viewer.layers}
