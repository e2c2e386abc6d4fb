"""The images, their labels on disk, and the steps that can be undone."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Integer
from numpy.typing import ArrayLike

from jaxbind.errors import InputError
from jaxbind.io import decoders, listing, origins, read_mask, results, surveys
from jaxbind.io.choices import Choice, Learned
from jaxbind.io.decoders.contents import Scene
from jaxbind.io.files import PathLike
from jaxbind.io.images import Channels, channel_names, read_channels
from jaxbind.io.labelled import is_path
from jaxbind.tasks.cells.affinity.problems import Mask

Images = PathLike | ArrayLike | Sequence[PathLike] | Sequence[ArrayLike]
_FOLDER = "annotations"


class _Change(NamedTuple):
    places: Integer[np.ndarray, " n"]  # flat
    values: Integer[np.ndarray, " n"]


class LabelledPlane:
    """One plane with its labels. A mask is replaced and never changed, so that another thread
    can go on reading the one that it took."""

    def __init__(self, whole: Channels, plane: int, mask: Mask | None = None):
        pixels = whole.pixels[np.unravel_index(plane, whole.shape[:-2])]
        self.pixels = pixels.copy()  # of all channels; a view would keep its whole stack
        self.names = channel_names(whole)
        self._done: list[_Change] = []
        self._undone: list[_Change] = []
        self._take(np.full(pixels.shape[1:], -1, np.int32) if mask is None else mask.copy())

    @property
    def touched(self) -> bool:
        return self.labelled or bool(self._done or self._undone)

    def _take(self, mask: Mask) -> None:
        mask.flags.writeable = False
        self.mask, self.labelled = mask, bool(mask.max() >= 0)

    def _apply(self, change: _Change) -> _Change:
        """Returns the change that leads back."""
        mask, back = self.mask.copy(), _Change(change.places, self.mask.take(change.places))
        mask.put(*change)
        self._take(mask)
        return back

    def change(self, mask: Mask) -> bool:
        places = np.flatnonzero(mask != self.mask)
        if len(places):
            self._done.append(self._apply(_Change(places, mask.take(places))))
            self._undone.clear()
        return len(places) > 0

    def _move(self, source: list[_Change], target: list[_Change]) -> bool:
        if not source:
            return False
        target.append(self._apply(source.pop()))
        return True

    def undo(self) -> bool:
        return self._move(self._done, self._undone)

    def redo(self) -> bool:
        return self._move(self._undone, self._done)


def labels_path(folder: Path, name: str) -> Path:
    return folder / f"{name}_masks.tif"


def check_labels(path: Path, source: Scene | np.ndarray, advice: str) -> str:
    """That a file, if it exists, was made by annotating this image. Returns its note."""
    if path.exists() and not results.is_annotation(path):
        raise InputError(f"{path}: was not made by annotating, and must stay; {advice}")
    if not isinstance(source, Scene):
        return results.ANNOTATED
    origin = origins.origin(source, path.parent, None)
    if rival := origin.rival(results.note_of(path).removeprefix(results.ANNOTATED)):
        raise InputError(f"{path}: holds the labels of {rival}; {advice}")
    return f"{results.ANNOTATED} {origin}"


class StoredImage:
    """One image, which may be a stack, and the file of its labels."""

    def __init__(self, source: Scene | np.ndarray, name: str, folder: Path | None):
        self.name, self._source = name, source
        self.path = None if folder is None else labels_path(folder, name)
        self.planes: dict[int, LabelledPlane] = {}  # by plane: those with labels, and the one shown
        self._form: Channels | None = None
        self._note = results.ANNOTATED

    def read(self, channels: Choice | Learned | None, stack: bool, axes: str | None) -> Channels:
        """The image; the first time, its labels too."""
        picture = read_channels(self._source, channels, stack=stack, axes=axes)
        if self._form is None:
            self._load(picture.whole or picture)
            no_pixels = np.broadcast_to(False, picture.pixels.shape)
            self._form = dataclasses.replace(picture, pixels=no_pixels, whole=None)
        return picture

    def _load(self, whole: Channels) -> None:
        if self.path is None:
            return
        self._note = check_labels(self.path, self._source, "choose another folder with --labels")
        if self.path.exists():
            masks = read_mask(self.path, whole.shape).reshape(-1, *whole.shape[-2:])
            for plane in np.flatnonzero(masks.max((1, 2)) >= 0).tolist():
                self.planes[plane] = LabelledPlane(whole, plane, masks[plane])

    def save(self) -> None:
        """The file holds every plane. With no label left, there is none."""
        if self.path is None or self._form is None:
            return
        masks = {plane: each.mask for plane, each in self.planes.copy().items() if each.labelled}
        if not masks:
            self.path.unlink(missing_ok=True)
            return
        shape = self._form.shape
        labels = np.full(shape, -1, np.int32).reshape(-1, *shape[-2:])
        labels[list(masks)] = list(masks.values())
        results.write_labels(self.path, labels.reshape(shape), self._form, self._note)


def _named_by_contents(array: np.ndarray) -> str:
    return f"image-{hashlib.sha256(array.tobytes()).hexdigest()[:8]}"


def entries(
    images: Images, labels: PathLike | None, group_channels: bool | str
) -> tuple[list[StoredImage], Path | None]:
    """The images, and the folder of their labels. Arrays have none unless it is given."""
    given: list = list(images) if isinstance(images, list | tuple) else [images]
    folder = None if labels is None else Path(labels)
    if not given:
        raise InputError("no image is given")
    if folder is not None and folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; --labels must be a folder")
    if not any(map(is_path, given)):
        arrays = {_named_by_contents(array): array for array in map(np.asarray, given)}
        return [StoredImage(array, name, folder) for name, array in arrays.items()], folder
    if not all(map(is_path, given)):
        raise InputError("give either files or arrays, not both")
    root = listing.common_folder([Path(each) for each in given])
    folder = folder or root / _FOLDER
    listed = []
    paths = listing.find_images(given)
    for items in surveys.survey(paths, root, lambda _: None, False, group_channels):
        for item in items:
            read = functools.partial(decoders.decode, item.given, item.number)
            scene = item.scene if item.field else dataclasses.replace(item.scene, read=read)
            listed.append(StoredImage(scene, item.name, folder))
    return listed, folder
