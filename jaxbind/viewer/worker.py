"""Work that must not hold up the window."""

import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from qtpy.QtCore import QObject, Signal  # pyright: ignore[reportPrivateImportUsage]


class Worker(QObject):
    """One thread, which does its jobs in order. Their endings run in the window's thread."""

    _posted = Signal(object)  # pyright: ignore

    def __init__(self, parent: QObject, failed: Callable[[Exception], None]):
        super().__init__(parent)  # pyright: ignore
        self._pool, self._failed, self.pending = ThreadPoolExecutor(1, "annotate"), failed, 0
        self._posted.connect(self._call)

    def _call(self, function: Callable[[], object]) -> None:
        function()

    def post(self, function: Callable[[], object]) -> None:
        """Have the window's thread call it, unless the window is gone."""
        with contextlib.suppress(RuntimeError):
            self._posted.emit(function)

    def submit(
        self,
        job: Callable[[], Any],
        then: Callable[[Any], object] = lambda _: None,
        always: Callable[[], object] = lambda: None,
    ) -> None:
        """`then` gets the result, if there is one, and `always` follows."""

        def end(ending: Callable[[Any], object], outcome: object) -> None:
            self.pending -= 1
            try:
                ending(outcome)
            finally:
                always()

        def run() -> None:
            try:
                ending, outcome = then, job()
            except Exception as error:
                ending, outcome = self._failed, error
            self.post(lambda: end(ending, outcome))

        self.pending += 1
        self._pool.submit(run)
