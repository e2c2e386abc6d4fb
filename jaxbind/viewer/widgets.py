"""The small Qt widgets that the panels are built from."""

from collections.abc import Sequence
from typing import Any

from napari.utils.notifications import notification_manager
from qtpy import QtWidgets as qt
from qtpy.QtCore import Qt
from qtpy.QtGui import QKeySequence

from jaxbind.errors import InputError


def button(title: str, tip: str, key: str = "") -> qt.QPushButton:
    """Its key works wherever the focus is in the window, but not while one types."""
    made = qt.QPushButton(f"{title} ({key})" if len(key) == 1 else title)
    shortcut = QKeySequence(key)
    named = shortcut.toString(QKeySequence.SequenceFormat.NativeText)
    made.setToolTip(f"{tip} ({named})" if len(key) > 1 else tip)
    made.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    if key:
        # The button's own shortcut would click it only after an animation, and drop quick keys.
        qt.QShortcut(shortcut, made).activated.connect(made.click)  # pyright: ignore
    return made


class _WrappedText(qt.QLabel):
    """A dock widget does not ask what height a label needs at its width, and would clip it."""

    def __init__(self, lines: int):
        super().__init__()
        self._lines = lines

    def _fit(self) -> None:
        self.setMinimumHeight(0)  # or it would count as needed
        least = self._lines * self.fontMetrics().lineSpacing()
        self.setMinimumHeight(max(least, self.heightForWidth(self.width())))

    def setText(self, a0: str | None) -> None:
        super().setText(a0)
        self._fit()

    def resizeEvent(self, a0: Any) -> None:
        super().resizeEvent(a0)
        self._fit()


def text(lines: int) -> qt.QLabel:
    """File names and messages stay plain text, and never widen the panel."""
    label = _WrappedText(lines)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    label.setAlignment(Qt.AlignmentFlag.AlignTop)
    label.setSizePolicy(qt.QSizePolicy.Policy.Ignored, qt.QSizePolicy.Policy.Preferred)
    return label


def choice(items: Sequence[str] = ()) -> qt.QComboBox:
    box = qt.QComboBox()
    box.addItems(items)
    box.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    box.setSizePolicy(qt.QSizePolicy.Policy.Ignored, qt.QSizePolicy.Policy.Fixed)
    return box


def number(prefix: str, suffix: str, tip: str) -> qt.QSpinBox:
    box = qt.QSpinBox()
    box.setPrefix(prefix)
    box.setSuffix(suffix)
    box.setToolTip(tip)
    box.setKeyboardTracking(False)
    box.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
    box.editingFinished.connect(box.clearFocus)
    return box


def row(*widgets: qt.QWidget, wide: qt.QWidget | None = None) -> qt.QWidget:
    made = qt.QWidget()
    layout = qt.QHBoxLayout(made)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for widget in widgets:
        layout.addWidget(widget, int(wide is None or widget is wide))
    return made


def section(title: str, *rows: qt.QWidget) -> qt.QWidget:
    made = qt.QWidget()
    layout = qt.QVBoxLayout(made)
    layout.setContentsMargins(0, 4, 0, 0)
    layout.setSpacing(4)
    for part in qt.QLabel(f"<b>{title}</b>"), *rows:
        layout.addWidget(part)
    return made


def described(error: Exception) -> str:
    """What is not the input's fault also goes to napari, which can show its traceback."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if not isinstance(error, OSError | InputError):
        notification_manager.receive_error(type(error), error, error.__traceback__)
    return str(error) or type(error).__name__
