"""Refining, saving the model and running it: one at a time, with a bar and a way out."""

import itertools
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QFileDialog, QWidget

from jaxbind.tasks.batch import Outcome
from jaxbind.tasks.cells.batch import segment_files
from jaxbind.tasks.cells.interactive.annotator import Annotator
from jaxbind.viewer.controls import Controls
from jaxbind.viewer.worker import Worker

_REFINED = "refined.model"


class _Cancelled(Exception):
    pass


def _beside_labels(loop: Annotator) -> Path:
    return loop.folder.parent if loop.folder else Path()


class Jobs:
    """`changed` is called when one begins or ends."""

    def __init__(self, panel: QWidget, controls: Controls, changed: Callable[[], None]):
        self._panel, self._controls, self._changed = panel, controls, changed
        self._worker, self._stop = Worker(panel, self._failed), threading.Event()

    @property
    def running(self) -> bool:
        return self._worker.pending > 0

    def _failed(self, error: Exception) -> None:
        if isinstance(error, _Cancelled):
            self._controls.say("Cancelled.")
        else:
            self._controls.complain(error)

    def _begin(self, job: Callable[[], Any], then: Callable[[Any], object], text: str) -> None:
        self._stop.clear()
        self._controls.progress.setRange(0, 0)
        self._worker.submit(job, then, self._changed)
        self._controls.say(text)
        self._changed()

    def cancel(self) -> None:
        self._stop.set()
        self._controls.say("Cancelling…")

    def _advance(self, share: float) -> None:
        """Called by a job, in its thread."""
        if self._stop.is_set():
            raise _Cancelled

        def show() -> None:
            self._controls.progress.setRange(0, 100 if share else 0)
            self._controls.progress.setValue(round(100 * share))

        self._worker.post(show)

    def refine(self, loop: Annotator, update: Callable[[], None]) -> None:
        """The result is saved unasked, as closing the window would lose a minute's work."""

        def refine() -> None:
            loop.refine(progress=self._advance)
            self._worker.post(update)
            if loop.folder:
                loop.model.save(loop.folder / _REFINED)

        done = f"Refined, and kept beside the labels as {_REFINED}." if loop.folder else "Refined."
        self._begin(refine, lambda _: self._controls.say(done), "Refining. You can go on.")

    def save_model(self, loop: Annotator) -> None:
        offered = str(_beside_labels(loop) / "my.model")
        if path := QFileDialog.getSaveFileName(self._panel, "Save the model", offered)[0]:
            done = f"Saved {Path(path).name}. Use it with jaxbind segment --model."
            self._begin(
                lambda: loop.model.save(path), lambda _: self._controls.say(done), "Saving…"
            )

    def run(
        self,
        loop: Annotator,
        inputs: Sequence[Any],
        reading: dict[str, Any],
        save: Callable[[Annotator], None],
    ) -> None:
        """`reading` has the options with which the annotator reads the inputs, and `save`
        returns once its labels are on disk."""
        title, offered = "A folder for the results", str(_beside_labels(loop))
        if not (out := QFileDialog.getExistingDirectory(self._panel, title, offered)):
            return
        lines = itertools.count(1)

        def report(_: str) -> None:
            self._advance(min(next(lines) / len(loop.names), 1))

        def run() -> list[Outcome]:
            save(loop)
            corrections = loop.folder if loop.folder and loop.folder.is_dir() else None
            return segment_files(
                inputs, out, loop.model, corrections=corrections, report=report, **reading
            )

        def ran(outcomes: list[Outcome]) -> None:
            errors = [outcome.error for outcome in outcomes if outcome.error]
            done = f"{len(outcomes) - len(errors)} of {len(outcomes)} done, in {Path(out).name}."
            self._controls.say(" ".join([done, *errors[:1]]), trouble=bool(errors))

        self._begin(run, ran, "Segmenting all the images…")
