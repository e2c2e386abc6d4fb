"""What already lies where an image's results go: whether it is up to date, and may be replaced."""

import os
from collections.abc import Collection
from pathlib import Path

from jaxbind.io import origins, results

_UNMARKED = "outlines.png", "turns.gif"  # by the releases up to 0.2
_OPTIONAL = "nuclei.tif", "rois.zip", "rois.geojson", "tracked.tif", "nuclei.ome.zarr"


class Occupied(Exception):
    """A result would take the place of a file that is not its own earlier version."""


def identity(path: Path) -> object:
    """The same for every name of a file. Some network drives give all files the number 0."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(path.resolve())


class Earlier:
    """The files `<stem>_<ending>`, before the results of this `origin` are written.

    `inputs` has the `identity` of each file that the run reads. `suffix` is that of the labels;
    where there are none with it, those in the other format tell what the files are.
    """

    def __init__(self, stem: Path, origin: origins.Origin, inputs: set[object], suffix: str):
        self._stem, self._inputs, self.origin = stem, inputs, origin
        (other,) = {results.TIFF, results.ZARR} - {suffix}
        self.labels, self._other_labels = self.path(f"labels{suffix}"), self.path(f"labels{other}")
        header = results.header_of(self.labels) or results.header_of(self._other_labels)
        self._note, self._record = (header.note, header.record) if header else ("", {})

    def path(self, ending: str) -> Path:
        return self._stem.with_name(f"{self._stem.name}_{ending}")

    @property
    def _is_of_a_release(self) -> bool:
        return bool(self._note) and not self._record

    def _is_as_written(self, ending: str, record: results.Record) -> bool:
        """Whether the file is the one that the record lists."""
        path, digest = self.path(ending), record.get("files", {}).get(ending)
        return digest is not None and path.exists() and origins.digest_of(path) == digest

    def _is_ours(self, ending: str) -> bool:
        if ending in _UNMARKED and self._is_of_a_release:
            return True
        if not results.is_foreign(self.path(ending)) or self._is_as_written(ending, self._record):
            return True
        tracked = results.header_of(self.path("tracked.tif"))  # it lists the tracks' other files
        return tracked is not None and self._is_as_written(ending, tracked.record)

    def check_replaceable(self, endings: Collection[str]) -> None:
        for ending in endings:
            if not (path := self.path(ending)).exists():
                continue
            if identity(path) in self._inputs:
                raise Occupied(f"its result would overwrite the input {path}; choose another --out")
            if not self._is_ours(ending):
                raise Occupied(
                    f"its result would overwrite {path}, which jaxbind did not write, or not as "
                    "it is now; move it, or choose another --out"
                )
        if rival := self.origin.rival(self._note):
            source = os.path.normpath(self.labels.parent / rival)
            raise Occupied(
                f"its result would overwrite {self.labels}, which came from another file, "
                f"{source}; choose another --out, or give both in one run"
            )

    def are_current(self, endings: Collection[str]) -> bool:
        """Whether the labels are up to date, and the files with these endings belong to them."""
        if not self.origin.made(self._note):
            return False
        if self._record:
            of_a_stack = self._record["files"].keys() & {"frames.csv"}
            return all(self._is_as_written(each, self._record) for each in {*endings, *of_a_stack})
        # 0.2 lists no files. It wrote the outlines first, so older regions are another run's.
        if not all(self.path(ending).exists() for ending in endings):
            return False
        times = {ending: self.path(ending).stat().st_mtime_ns for ending in endings}
        return all(times[ending] >= times["outlines.png"] for ending in times.keys() & _OPTIONAL)

    def notes_on_replacing(self, record: results.Record) -> list[str]:
        """What the owner should know once the results with this record are in place."""
        notes, model = [], self._record.get("model")
        if self.origin.made(self._note):
            return notes
        if self._is_of_a_release:
            notes.append("replaced an earlier release's results, which may be another model's")
        elif model and model["sha256"] != record["model"]["sha256"]:
            other = "version of the " * (model["name"] == record["model"]["name"])
            notes.append(f"replaced the results of another {other}model ({model['name']})")
        left = [self.path(ending) for ending in _OPTIONAL if ending not in record["files"]]
        if stale := [path.name for path in (self._other_labels, *left) if results.is_ours(path)]:
            notes.append(f"left {' and '.join(stale)}, from an earlier run with other labels")
        return notes
