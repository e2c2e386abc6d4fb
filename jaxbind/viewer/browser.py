"""The dock widget of `jaxbind view`: a list of fields, and the table of the one that is shown."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from napari.layers import Labels, Points, Tracks
from qtpy import QtWidgets as qt
from qtpy.QtCore import QAbstractTableModel, Qt

from jaxbind.io.images import channel_names
from jaxbind.tasks.options import counted
from jaxbind.viewer import canvas, widgets
from jaxbind.viewer.results import Listed, Result, list_results
from jaxbind.viewer.worker import Worker

_SHOWN = Qt.ItemDataRole.DisplayRole
_RINGS_ACROSS = 6  # of the view, when it moves to a cell
_CONTENTS = "data", "graph", "scale", "contour", "contrast_limits_range", "contrast_limits"


class _Rows(QAbstractTableModel):
    """Qt asks only for the cells in sight, so a long table costs nothing."""

    def __init__(self):
        super().__init__()
        self.table = pd.DataFrame()

    def fill(self, table: pd.DataFrame) -> None:
        self.beginResetModel()
        self.table = table
        self.endResetModel()

    def rowCount(self, parent: Any = None) -> int:
        return len(self.table)

    def columnCount(self, parent: Any = None) -> int:
        return len(self.table.columns)

    def headerData(self, section: int, orientation: Any, role: Any = _SHOWN) -> str | None:
        is_title = role == _SHOWN and orientation == Qt.Orientation.Horizontal
        return (
            str(self.table.columns[section]) if is_title and section < self.columnCount() else None
        )

    def data(self, index: Any, role: Any = _SHOWN) -> str | None:
        if role != _SHOWN or pd.isna(value := self.table.iat[index.row(), index.column()]):
            return None
        return f"{value:.5g}" if isinstance(value, float) else str(value)

    def sort(self, column: int, order: Any = Qt.SortOrder.AscendingOrder) -> None:
        if 0 <= column < self.columnCount():
            ascending = order == Qt.SortOrder.AscendingOrder
            self.fill(self.table.sort_values(self.table.columns[column], ascending=ascending))


def _layers(result: Result) -> list[Any]:
    """The image's channels, the labels above them, and the tracks on top."""
    scale = np.ones(result.cells.ndim)
    if "centre_z_px" in result.table or "depth" in result.table:
        scale[-3] = result.z_step
    layers: list[Any] = []
    if result.image is not None:
        names = [name or f"channel {i}" for i, name in enumerate(channel_names(result.image))]
        channels: Any = np.moveaxis(result.image.pixels, -3, 0)
        if smaller := [np.moveaxis(level, -3, 0) for level in result.reduced.get("image", ())]:
            channels = list(map(list, zip(channels, *smaller, strict=True)))
        layers += canvas.channel_layers(channels, names)
    for name, labels in result.labels.items():
        shown = name != "cells" or "tracked" not in result.labels  # a track keeps its colour
        smaller = result.reduced.get(name)
        levels: Any = [labels, *smaller] if smaller else labels
        layers.append(Labels(levels, name=name, opacity=1, visible=shown))
        layers[-1].contour = 1 if smaller else canvas.line_width(labels.shape)
    if result.tracks is not None and len(result.tracks[0]):
        layers.append(Tracks(result.tracks[0], graph=result.tracks[1], name="tracks"))
    ring = {"face_color": "transparent", "border_color": "white", "border_width": 0.04}
    layers.append(Points(ndim=len(scale), name="chosen", **ring))
    for layer in layers:
        layer.scale = scale
    return layers


class Browser(qt.QWidget):
    """A click on a row goes to its cell, and a click on a cell to its row."""

    def __init__(self, napari_viewer: Any):
        super().__init__()
        self._viewer = napari_viewer
        self._reader = Worker(self, self._failed)
        self._listed: Sequence[Listed] = ()
        self._layers: list[Any] = []
        self._hidden: list[Any] = []  # while a field that failed is chosen
        self._rows = _Rows()
        self.result: Result | None = None

        folder = widgets.button("Folder…", "Open a folder of results")
        previous = widgets.button("◀", "The previous field", "PgUp")
        following = widgets.button("▶", "The next field", "PgDown")
        self.fields, self.message, self.table = widgets.choice(), widgets.text(2), qt.QTableView()
        self.table.setSelectionBehavior(qt.QAbstractItemView.SelectionBehavior.SelectRows)
        self.table.setSelectionMode(qt.QAbstractItemView.SelectionMode.SingleSelection)
        self.table.setModel(self._rows)
        self.table.verticalHeader().hide()  # pyright: ignore[reportOptionalMemberAccess]
        self.table.setSortingEnabled(True)
        self.table.setMinimumWidth(360)
        layout = qt.QVBoxLayout(self)
        layout.addWidget(widgets.row(folder, previous, self.fields, following, wide=self.fields))
        layout.addWidget(self.message)
        layout.addWidget(self.table, 1)

        folder.clicked.connect(lambda: self._open_folder())
        previous.clicked.connect(lambda: self._step(-1))
        following.clicked.connect(lambda: self._step(1))
        self.fields.currentIndexChanged.connect(self._go_to)
        self.table.clicked.connect(lambda index: self._look_at(self._rows.table.index[index.row()]))
        napari_viewer.mouse_drag_callbacks.append(self._pressed)

    @property
    def busy(self) -> bool:
        return self._reader.pending > 0

    def open(self, listed: Sequence[Listed]) -> None:
        """Show the first of what `list_results` gave."""
        self.fields.clear()
        self._listed = listed
        self.fields.addItems([each.title for each in listed])

    def _open_folder(self) -> None:
        if folder := qt.QFileDialog.getExistingDirectory(self, "A folder of results"):
            self._reader.submit(lambda: list_results(folder), self.open)

    def _step(self, by: int) -> None:
        if 0 <= (index := self.fields.currentIndex() + by) < self.fields.count():
            self.fields.setCurrentIndex(index)

    def _go_to(self, index: int) -> None:
        if index >= 0:
            self.message.setText("Reading…")
            self._reader.submit(self._listed[index].read, self._show)

    def _failed(self, error: Exception) -> None:
        """The last field must not pass for this one."""
        self._hidden += [layer for layer in self._layers if layer.visible]
        for layer in self._hidden:
            layer.visible = False
        self.result = None
        self._fill_table(pd.DataFrame())
        self.message.setText(widgets.described(error))

    def _take(self, layers: list[Any]) -> None:
        """Layers that are like the last stay, with what the user set in them."""
        present = [layer for layer in self._layers if layer in self._viewer.layers]
        alike = [(x.name, x.ndim) for x in present] == [(x.name, x.ndim) for x in layers]
        if alike and not any(layer.multiscale for layer in (*present, *layers)):
            for old, new in zip(present, layers, strict=True):
                for name in _CONTENTS:
                    if hasattr(new, name):
                        setattr(old, name, getattr(new, name))
            return
        for layer in present:
            self._viewer.layers.remove(layer)
        self._viewer.layers.extend(layers)
        self._layers = layers

    def _fill_table(self, table: pd.DataFrame) -> None:
        self.table.sortByColumn(-1, Qt.SortOrder.AscendingOrder)
        self._rows.fill(table)
        self.table.resizeColumnsToContents()

    def _show(self, result: Result) -> None:
        resized = self.result is None or self.result.cells.shape != result.cells.shape
        self._take(_layers(result))
        for layer in self._layers:
            layer.visible, layer.editable = layer.visible or layer in self._hidden, False
        self.result, self._hidden = result, []
        if resized:
            self._viewer.reset_view()
        self._fill_table(result.table)
        self.message.setText("\n".join([counted(len(result.table), "cell"), *result.notes]))

    def _mark(self, row: int) -> np.ndarray:
        """Draw a ring around a cell, and return its centre in the world."""
        assert self.result is not None
        ring, centre, table = self._layers[-1], self.result.centre_of(row), self.result.table
        ring.data = [[*np.round(centre[:-2]), *centre[-2:]]]
        ring.size = 1.5 * max(table["major_axis_px"][row], 4) if "major_axis_px" in table else 30
        ring.selected_data = set()
        return ring.data[0] * ring.scale

    def _look_at(self, row: int) -> None:
        place = self._mark(row)
        self._viewer.dims.set_point(range(-len(place), 0), place)
        camera, span = self._viewer.scene.camera, _RINGS_ACROSS * self._layers[-1].size[0]
        camera.zoom = max(camera.zoom, min(self._viewer.canvas.size) / span)
        camera.center = place[-self._viewer.dims.ndisplay :]

    def _pressed(self, viewer: Any, event: Any) -> Iterator[None]:
        """A drag pans, and chooses nothing."""
        position = event.position
        yield
        if event.type == "mouse_move" or self.result is None or viewer.dims.ndisplay == 3:
            return
        index = np.round(self._layers[-1].world_to_data(position)).astype(int)
        if (row := self.result.row_at(tuple(index))) is not None:
            self._mark(row)
            self.table.selectRow(int(np.flatnonzero(self._rows.table.index == row)[0]))
