"""`jaxbind view` in a real napari. It needs a display."""

import os
import sys

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from test_slides import drawn, use_threshold
from test_viewer import Person, largest, middle, pytestmark, settings  # noqa: F401


@pytest.fixture
def view(settings, run, monkeypatch):  # noqa: F811
    """Runs `jaxbind view`, and gives the person before its window."""
    import napari

    errors, person = [], Person("Results")
    monkeypatch.setattr(sys, "excepthook", lambda _, error, __: errors.append(error))
    monkeypatch.setattr(napari, "Viewer", lambda **_: person.viewer)
    monkeypatch.setattr(napari, "run", person.wait)
    monkeypatch.setattr("jaxbind.cli.window.check", lambda *_: None)

    def view(folder):
        assert run(f"view {folder}")[0] == 0
        person.viewer.window.screenshot(flash=False)  # draws every layer
        return person

    yield view
    person.viewer.close()
    assert not errors


def test_view_shows_each_field_and_links_its_cells_with_their_rows(view, run):
    assert "holds no results" in run("view images")[2]
    os.rename("images/b.tif", "images/b<i>.tif")
    os.rename("masks/b_masks.tif", "masks/b<i>_masks.tif")
    tifffile.imwrite("images/c.tif", np.eye(9))
    run("measure images masks --out out")
    os.remove("images/b<i>.tif")
    seated, mask = view("out"), tifffile.imread("masks/a_masks.tif")
    browser, layers = seated.panel, seated.viewer.layers
    assert (layers["channel 0"].data == tifffile.imread("images/a.tif")).all()
    assert (layers["cells"].data == mask).all()

    rows = browser.table.model()
    browser.table.sortByColumn(1, seated.qt.SortOrder.DescendingOrder)
    assert rows.data(rows.index(0, 1)) == str(largest(mask).sum())
    seated.drag(middle(mask == 3))
    assert rows.data(browser.table.selectionModel().selectedRows()[0]) == "3"
    first = browser.table.visualRect(rows.index(0, 0)).center()
    seated.test.mouseClick(browser.table.viewport(), seated.qt.MouseButton.LeftButton, pos=first)
    centre = ndimage.center_of_mass(largest(mask))
    assert seated.viewer.scene.camera.center[-2:] == pytest.approx(centre, abs=0.01)

    seated.press("PgDown")
    seated.wait()
    assert [layer.name for layer in layers] == ["cells", "chosen"]
    assert "b<i>.tif: no such file" in browser.message.text()
    seated.press("PgDown")
    seated.wait()
    assert not any(layer.visible for layer in layers)
    assert browser.fields.currentText() == "c.tif ⚑ failed"
    assert "has no labels" in browser.message.text()
    seated.press("PgUp")
    seated.wait()
    assert layers["cells"].visible
    assert (layers["cells"].data == tifffile.imread("masks/b<i>_masks.tif")).all()


@pytest.mark.parametrize("option", ["", "--zarr"])
def test_view_shows_a_slide_as_a_pyramid_beside_an_ordinary_field(view, run, monkeypatch, option):
    monkeypatch.setattr("jaxbind.io.slides.LARGEST_PLANE", 20_000)
    monkeypatch.setattr("jaxbind.viewer.slides._SMALLEST", 300)
    use_threshold(monkeypatch.setattr)
    image, mask = drawn()
    tifffile.imwrite("images/a.tif", image, tile=(64, 64))
    assert run(f"segment images --out out {option}")[0] == 0
    seated = view("out")
    layers, rows = seated.viewer.layers, seated.panel.table
    assert layers["cells"].data.shapes == ((700, 900), (350, 450), (175, 225))
    assert np.array_equal(layers["channel 0"].data[0], image)
    assert np.array_equal(layers["cells"].data[1] > 0, mask[::2, ::2] > 0)
    seated.drag((24, 600))
    (chosen,) = rows.selectionModel().selectedRows()
    assert rows.model().data(chosen.siblingAtColumn(1)) == str(8 * 890)
    seated.press("PgDown")
    seated.wait()
    assert np.array_equal(layers["channel 0"].data, tifffile.imread("images/b.tif"))
    assert layers["cells"].data.shape == (100, 100)


@pytest.mark.parametrize(
    "command",
    ["segment movie.tif --track --diameter 18", "track labels.tif --images movie.tif"],
)
def test_view_shows_tracks_on_their_cells(view, run, command):
    for name, source in ("movie", "images/a.tif"), ("labels", "masks/a_masks.tif"):
        frames = [np.roll(tifffile.imread(source), time, 1) for time in range(3)]
        tifffile.imwrite(f"{name}.tif", frames, photometric="minisblack")
    assert run(f"{command} --out out")[0] == 0
    seated = view("out")
    browser, layers = seated.panel, seated.viewer.layers
    assert layers["channel 0"].data.shape == layers["tracked"].data.shape == (3, 100, 100)
    track, *place = layers["tracks"].data.round().astype(int).T
    assert np.mean(layers["tracked"].data[tuple(place)] == track) > 0.9
    last = browser.table.model().index(len(track) - 1, 0)
    browser.table.clicked.emit(last)
    assert seated.viewer.dims.point[0] == browser.result.table["time"].iloc[-1] == 2
