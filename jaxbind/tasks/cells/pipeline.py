"""The one way from a normalised plane or volume to its cells.

    rescale -> encoder -> affinity graph -> partition by the CLM -> object scores -> restore

Validation and the annotator keep each tile's features, and call the same steps on those.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.affinity.base import CellBasis, Rescaled
from jaxbind.tasks.cells.diameter import adaptation, mixed
from jaxbind.tasks.cells.diameter.estimate import two_diameters, typical_diameter
from jaxbind.tasks.cells.instances import packed, seeded
from jaxbind.tasks.cells.instances.objects import find_objects
from jaxbind.tasks.cells.instances.significance import significant
from jaxbind.tasks.cells.model import CellModel, Segmenter
from jaxbind.tasks.cells.preprocess import empty
from jaxbind.tasks.cells.preprocess.normalise import Normalised


class Options(NamedTuple):
    diameter: float | None = None  # by default the model knows or estimates it
    mixed_sizes: bool = False
    partition: packed.Partition = packed.partition
    progress: bool = False
    nuclei: Integer[np.ndarray, "*grid"] | None = None  # evidence for the grouping


class Found(NamedTuple):
    """The cells of a plane or a volume, at its own size."""

    labels: Integer[np.ndarray, "*grid"]  # from 1, with no gap
    scores: Float[np.ndarray, " labels"]  # by label
    diameter: float | None  # that it was segmented at; None if it is blank


def finish(basis: CellBasis, cells: tiling.Cells, image: Normalised, diameter: float) -> Found:
    """Bring the cells to the image's own size, and drop those that noise explains."""
    labels = basis.restore(cells, image.shape)
    real = significant(image, labels)
    numbers = np.cumsum(real, dtype=np.int32) * real
    for rows in np.array_split(labels, 1 + labels.size // 2**22):  # in place, to save memory
        rows[:] = numbers[rows]
    return Found(labels, np.append(0.0, cells.scores[np.flatnonzero(real)]), diameter)


def _tile_by_tile(
    segmenter: Segmenter, working: Rescaled, diameter: float, options: Options
) -> tiling.Cells:
    basis, coefficients, classifier = segmenter
    nuclei = None if options.nuclei is None else basis.rescale_labels(options.nuclei, working.shape)

    def cells_in(window: tiling.Window) -> tiling.Cells:
        affinity = basis.tile_affinity(coefficients, working.read(window))
        if nuclei is None:
            return find_objects(affinity, classifier, diameter, options.partition).cells(classifier)
        partition = functools.partial(seeded.partition, nuclei[window])
        objects = find_objects(affinity, classifier, diameter, partition)
        return objects.cells(classifier, seeded.nucleated(nuclei[window], objects.labels))

    tiles = tiling.cover(working.shape, basis.tile, basis.margin)
    return tiling.stitch(working.shape, tiles, cells_in, options.progress)


def _at_diameter(image: Normalised, model: CellModel, options: Options, diameter: float) -> Found:
    segmenter = model.segmenter(len(image.shape))
    basis = segmenter.basis.for_prediction()
    segmenter = segmenter._replace(basis=basis)
    if model.skips_empty and len(image.shape) == 2 and options.nuclei is None:
        lines = empty.compact(basis.resized(image, diameter))
        working = Rescaled.of(lines.pixels)
        cells = lines.expanded(_tile_by_tile(segmenter, working, diameter, options))
    else:
        cells = _tile_by_tile(segmenter, basis.rescale(image, diameter), diameter, options)
    return finish(basis, cells, image, diameter)


def _at_two_diameters(image: Normalised, model: CellModel, options: Options) -> Found:
    typical, other = two_diameters(model, image)
    if other is None:
        return _at_diameter(image, model, options, typical)
    small, large = (_at_diameter(image, model, options, each) for each in sorted([typical, other]))
    joined = mixed.join(small.labels, large.labels, (typical * other) ** 0.5)
    numbers = np.union1d(0, joined)
    scores = np.append(small.scores, large.scores[1:])[numbers]
    return Found(np.searchsorted(numbers, joined).astype(np.int32), scores, typical)


def _in_live_part(image: Normalised, model: CellModel, options: Options) -> Found:
    if options.mixed_sizes:
        return _at_two_diameters(image, model, options)
    at = functools.partial(_at_diameter, image, model, options)
    diameter = options.diameter or typical_diameter(model, image)
    if model.adapts_diameter and not options.diameter and len(image.shape) == 2:
        return adaptation.adapted(at, diameter)
    return at(diameter)


def find_cells(image: Normalised, model: CellModel, options: Options) -> Found:
    if image.blank:
        return Found(np.zeros(image.shape, np.int32), np.zeros(1), None)
    if image.live == tiling.WHOLE:
        return _in_live_part(image, model, options)
    if options.nuclei is not None:
        options = options._replace(nuclei=options.nuclei[image.live])
    found = _in_live_part(image.part(image.live), model, options)
    labels = np.zeros(image.shape, np.int32)
    labels[image.live] = found.labels
    return found._replace(labels=labels)


def with_nuclei(
    found: Found, nuclei: Integer[np.ndarray, "*grid"]
) -> tuple[Found, Integer[np.ndarray, "*grid"]]:
    """The cells, each grown to hold its nuclei whole; and the nuclei under their cells' numbers.
    A nucleus that lies in no cell is left out."""
    numbered = seeded.owners_of(nuclei, found.labels)[nuclei]
    labels = np.where(numbered > 0, numbered, found.labels)
    present = np.bincount(labels.ravel(), minlength=len(found.scores)) > 0
    present[0] = True
    numbers = np.cumsum(present, dtype=np.int32) - 1
    found = found._replace(labels=numbers[labels], scores=found.scores[present])
    return found, numbers[seeded.kept_apart(nuclei, numbered)]
