"""The panel's buttons and lines of text, and how they are laid out."""

from collections.abc import Sequence

from napari.utils.notifications import notification_manager
from qtpy import QtWidgets as qt
from qtpy.QtCore import Qt
from qtpy.QtGui import QKeySequence

from jaxbind.errors import InputError
from jaxbind.tasks.cells.checkpoint import SHIPPED
from jaxbind.viewer import canvas
from jaxbind.viewer.tools import TOOLS

_STYLE = (
    "QPushButton { padding: 4px 6px; } QPushButton:checked { background: #007acc; color: white; }"
)
_LEGEND = (
    (canvas.FOUND, "found"),
    (canvas.LABELLED, "yours"),
    (canvas.BACKGROUND, "background"),
    (canvas.DOUBTED, "unsure"),
)


def _button(text: str, tip: str, key: str = "") -> qt.QPushButton:
    """Its key works wherever the focus is in the window, but not while one types."""
    button = qt.QPushButton(f"{text} ({key})" if len(key) == 1 else text)
    shortcut = QKeySequence(key)
    named = shortcut.toString(QKeySequence.SequenceFormat.NativeText)
    button.setToolTip(f"{tip} ({named})" if len(key) > 1 else tip)
    button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    if key:
        # The button's own shortcut would click it only after an animation, and drop quick keys.
        qt.QShortcut(shortcut, button).activated.connect(button.click)  # pyright: ignore
    return button


def _text(lines: int) -> qt.QLabel:
    """File names and messages stay plain text, and never widen the panel."""
    label = qt.QLabel()
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    label.setAlignment(Qt.AlignmentFlag.AlignTop)
    label.setMinimumHeight(lines * label.fontMetrics().lineSpacing())
    label.setSizePolicy(qt.QSizePolicy.Policy.Ignored, qt.QSizePolicy.Policy.Preferred)
    return label


def _list(items: Sequence[str] = ()) -> qt.QComboBox:
    box = qt.QComboBox()
    box.addItems(items)
    box.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    box.setSizePolicy(qt.QSizePolicy.Policy.Ignored, qt.QSizePolicy.Policy.Fixed)
    return box


def _number(prefix: str, suffix: str, tip: str) -> qt.QSpinBox:
    box = qt.QSpinBox()
    box.setPrefix(prefix)
    box.setSuffix(suffix)
    box.setToolTip(tip)
    box.setKeyboardTracking(False)
    box.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
    box.editingFinished.connect(box.clearFocus)
    return box


def _row(*widgets: qt.QWidget, wide: qt.QWidget | None = None) -> qt.QWidget:
    row = qt.QWidget()
    layout = qt.QHBoxLayout(row)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for widget in widgets:
        layout.addWidget(widget, int(wide is None or widget is wide))
    return row


def _section(title: str, *rows: qt.QWidget) -> qt.QWidget:
    section = qt.QWidget()
    layout = qt.QVBoxLayout(section)
    layout.setContentsMargins(0, 4, 0, 0)
    layout.setSpacing(4)
    for row in qt.QLabel(f"<b>{title}</b>"), *rows:
        layout.addWidget(row)
    return section


class Controls:
    def __init__(self, panel: qt.QWidget):
        self.open_folder = _button("Folder…", "Open the images in a folder")
        self.open_files = _button("Files…", "Open some images")
        self.open_layers = _button("Layers", "Use the selected image layers")
        self.previous = _button("◀", "The previous image", "PgUp")
        self.images = _list()
        self.next = _button("▶", "The next image; the labels of all add up", "PgDown")
        self.plane = _number("plane ", "", "Of the stack, counted from 0")
        self.plane.hide()

        self.model = _list([*reversed(SHIPPED), "from a file…"])
        self.model.setToolTip("The model to start from")
        self.diameter = _number("", " px", "A typical cell's diameter; 0 has it estimated")
        self.diameter.setRange(0, 2000)
        self.diameter.setSpecialValueText("size: auto")
        self.channels: list[qt.QCheckBox] = []
        self._channels = qt.QWidget()
        self._channel_grid = qt.QGridLayout(self._channels)
        self._channel_grid.setContentsMargins(0, 0, 0, 0)

        self.tools, group = [], qt.QButtonGroup(panel)
        for tool in TOOLS:
            self.tools.append(_button(tool.name, tool.hint, tool.key))
            self.tools[-1].setCheckable(True)
            group.addButton(self.tools[-1])
        self.hint = _text(3)
        self.undo = _button("Undo", "Take back the last correction", "Ctrl+Z")
        self.redo = _button("Redo", "Make it again", "Ctrl+Shift+Z")
        self.hide = _button("Hide", "Hide or show all outlines", "H")
        self.doubt = _button("Next", "Go to the cell that the model is least sure of", "N")
        self.yes = _button("Cell", "The red patch is a cell; go on", "Y")
        self.no = _button("No cell", "The red patch is background; go on", "X")

        self.refine = _button("Refine", "Train the network on your labels, for about a minute", "R")
        self.save = _button("Save model…", "For jaxbind segment --model")
        self.run = _button("Run on all…", "Write labels, outlines and tables for all the images")
        self.progress = qt.QProgressBar()
        self.cancel = _button("Cancel", "Stop, and leave the model as it was")
        self.running = _row(self.progress, self.cancel, wide=self.progress)
        self.running.hide()
        self.summary, self.message = _text(2), _text(3)

        legend = (f'<span style="color: {colour}">■</span>&nbsp;{name}' for colour, name in _LEGEND)
        pairs = (_row(*self.tools[first : first + 2]) for first in range(0, len(TOOLS), 2))
        self.opening = _row(self.open_folder, self.open_files, self.open_layers)
        self.browsing = _row(self.previous, self.images, self.next, wide=self.images)
        self.setup = _section("Start from", _row(self.model, self.diameter), self._channels)
        self.correcting = _section(
            "Correct", *pairs, _row(self.undo, self.redo, self.hide), self.hint
        )
        self.doubting = _section("Least sure", _row(self.doubt, self.yes, self.no))
        self.actions = _row(self.refine, self.save, self.run)
        layout = qt.QVBoxLayout(panel)
        for part in (
            _section("Images", self.opening, self.browsing, self.plane),
            self.setup,
            self.correcting,
            self.doubting,
            _section("Model", self.actions, self.running),
            qt.QLabel("&nbsp; ".join(legend)),
            self.summary,
            self.message,
        ):
            layout.addWidget(part)
        layout.addStretch()
        panel.setStyleSheet(_STYLE)

    def say(self, text: str, trouble: bool = False) -> None:
        self.message.setText(text)
        self.message.setStyleSheet(f"color: {canvas.DOUBTED}" if trouble else "")

    def complain(self, error: Exception) -> None:
        """What is not the input's fault also goes to napari, which can show its traceback."""
        if isinstance(error, OSError) and error.filename:
            return self.say(f"{error.filename}: {error.strerror}", trouble=True)
        self.say(str(error) or type(error).__name__, trouble=True)
        if not isinstance(error, OSError | InputError):
            notification_manager.receive_error(type(error), error, error.__traceback__)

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
