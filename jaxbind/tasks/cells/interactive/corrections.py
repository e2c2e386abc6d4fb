"""Lay the labels that were saved while annotating over a model's cells."""

import dataclasses
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxbind.errors import InputError
from jaxbind.io import read_mask
from jaxbind.io.files import PathLike
from jaxbind.io.surveys import Item
from jaxbind.tasks.cells.affinity.problems import Mask
from jaxbind.tasks.cells.api import Segmentation
from jaxbind.tasks.cells.interactive import edits, store
from jaxbind.tasks.cells.preprocess.scaling import WORKING_DIAMETER


def check(folder: PathLike | None, volume: bool) -> None:
    if folder is not None and not Path(folder).is_dir():
        raise InputError(f"{folder}: no such folder; --corrections is that of annotate's labels")
    if folder is not None and volume:
        raise InputError("--corrections are made plane by plane, and do not apply with --3d")


def files_of(item: Item, folder: PathLike | None) -> list[Path]:
    """The image's file of labels, if it has one."""
    if folder is None or not (path := store.labels_path(Path(folder), item.name)).exists():
        return []
    store.check_labels(path, item.scene, "move it, or leave out --corrections")
    return [path]


def _scores(cells: Mask, mask: Mask, found: Mask, scores: np.ndarray) -> Float[np.ndarray, " n"]:
    """The model's for its own cells, and NaN for those that were labelled."""
    own, by_number = (cells > 0) & (mask < 0), np.full(cells.max(), np.nan)
    by_number[cells[own] - 1] = scores[found[own] - 1]
    return by_number


def corrected(found: Segmentation, path: Path) -> Segmentation:
    """What was labelled, and the model's cells wherever nothing is; as the window shows them."""
    masks, labels, rows = read_mask(path, found.labels.shape), found.labels.copy(), {}
    for index in np.ndindex(labels.shape[:-2]):
        mask, own = masks[index], found.labels[index]
        labels[index] = edits.shown(mask, own, found.diameter or WORKING_DIAMETER)
        rows[index] = _scores(labels[index], mask, own, found.scores[index])
    scores = np.full((*labels.shape[:-2], labels.max()), np.nan, np.float32)
    for index, row in rows.items():
        scores[index][: len(row)] = row
    notes = *found.notes, f"with the corrections in {path.name}"
    return dataclasses.replace(found, labels=labels, scores=scores, notes=notes)
