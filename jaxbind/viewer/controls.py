"""The panel's buttons and lines of text, and how they are laid out."""

from collections.abc import Sequence

from qtpy import QtWidgets as qt
from qtpy.QtCore import Qt

from jaxbind.tasks.cells.checkpoint import SHIPPED
from jaxbind.viewer import canvas, widgets
from jaxbind.viewer.tools import TOOLS

_STYLE = (
    "QPushButton { padding: 4px 6px; } QPushButton:checked { background: #007acc; color: white; }"
)
_TROUBLE = "#ff5a2e"
_LEGEND = (
    (canvas.FOUND, "found"),
    (canvas.LABELLED, "yours"),
    (canvas.BACKGROUND, "background"),
    (canvas.UNCERTAIN, "unsure"),
)


class Controls:
    def __init__(self, panel: qt.QWidget):
        self.open_folder = widgets.button("Folder…", "Open the images in a folder")
        self.open_files = widgets.button("Files…", "Open some images")
        self.open_layers = widgets.button("Layers", "Use the selected image layers")
        self.previous = widgets.button("◀", "The previous image", "PgUp")
        self.images = widgets.choice()
        self.next = widgets.button("▶", "The next image; the labels of all add up", "PgDown")
        self.plane = widgets.number("plane ", "", "Of the stack, counted from 0")
        self.plane.hide()

        self.model = widgets.choice([*reversed(SHIPPED), "from a file…"])
        self.model.setToolTip("The model to start from")
        self.diameter = widgets.number("", " px", "A typical cell's diameter; 0 has it estimated")
        self.diameter.setRange(0, 2000)
        self.diameter.setSpecialValueText("auto")
        self.channels: list[qt.QCheckBox] = []
        self._channels = qt.QWidget()
        self._channel_grid = qt.QGridLayout(self._channels)
        self._channel_grid.setContentsMargins(0, 0, 0, 0)

        self.tools, group = [], qt.QButtonGroup(panel)
        for tool in TOOLS:
            self.tools.append(widgets.button(tool.name, tool.hint, tool.key))
            self.tools[-1].setCheckable(True)
            group.addButton(self.tools[-1])
        self.hint = widgets.text(2)
        self.undo = widgets.button("Undo", "Take back the last correction", "Ctrl+Z")
        self.redo = widgets.button("Redo", "Make it again", "Ctrl+Shift+Z")
        self.hide = widgets.button("Hide", "Hide or show all outlines", "H")
        self.ask = widgets.button("Next", "Go to the cell that the model is least sure of", "N")
        self.yes = widgets.button("Cell", "The marked patch is a cell; go on", "Y")
        self.no = widgets.button("No cell", "The marked patch is background; go on", "X")

        self.refine = widgets.button(
            "Refine", "Fine-tune the network on your labels, for about a minute", "R"
        )
        self.save = widgets.button("Save model…", "For jaxbind segment --model")
        self.run = widgets.button(
            "Run on all…", "Write all the images' results, with your corrections"
        )
        self.progress = qt.QProgressBar()
        self.cancel = widgets.button("Cancel", "Stop, and leave the model as it was")
        self.running = widgets.row(self.progress, self.cancel, wide=self.progress)
        self.running.hide()
        self.summary, self.message = widgets.text(2), widgets.text(3)

        legend = (f'<span style="color: {colour}">■</span>&nbsp;{name}' for colour, name in _LEGEND)
        pairs = (widgets.row(*self.tools[first : first + 2]) for first in range(0, len(TOOLS), 2))
        self.opening = widgets.row(self.open_folder, self.open_files, self.open_layers)
        self.browsing = widgets.row(self.previous, self.images, self.next, wide=self.images)
        self.setup = widgets.section(
            "Start from",
            widgets.row(qt.QLabel("Model"), self.model, wide=self.model),
            widgets.row(qt.QLabel("Cell diameter"), self.diameter, wide=self.diameter),
            self._channels,
        )
        self.correcting = widgets.section(
            "Correct", *pairs, widgets.row(self.undo, self.redo, self.hide), self.hint
        )
        self.asking = widgets.section("Least sure", widgets.row(self.ask, self.yes, self.no))
        self.actions = widgets.row(self.refine, self.save, self.run)
        layout = qt.QVBoxLayout(panel)
        for part in (
            widgets.section("Images", self.opening, self.browsing, self.plane),
            self.setup,
            self.correcting,
            self.asking,
            widgets.section("Model", self.actions, self.running),
            qt.QLabel("&nbsp; ".join(legend)),
            self.summary,
            self.message,
        ):
            layout.addWidget(part)
        layout.addStretch()
        panel.setStyleSheet(_STYLE)

    def say(self, text: str, trouble: bool = False) -> None:
        self.message.setText(text)
        self.message.setStyleSheet(f"color: {_TROUBLE}" if trouble else "")

    def complain(self, error: Exception) -> None:
        self.say(widgets.described(error), trouble=True)

    def list_channels(self, names: Sequence[str], chosen: Sequence[int]) -> list[qt.QCheckBox]:
        """New boxes, unless there is only one channel."""
        for box in self.channels:
            box.hide()
            box.deleteLater()
        self.channels = [qt.QCheckBox(name[:18].replace("&", "&&")) for name in names]
        for place, box in enumerate(self.channels):
            box.setChecked(place in chosen)
            box.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            self._channel_grid.addWidget(box, *divmod(place, 2))
        self._channels.setVisible(len(names) > 1)
        return self.channels
