"""Choose the model that training starts from, and prepare the labelled images for it."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbind.errors import InputError
from jaxbind.tasks.cells.affinity.neural import CustomBasis
from jaxbind.tasks.cells.checkpoint import shipped
from jaxbind.tasks.cells.diameter.estimate import typical_diameter
from jaxbind.tasks.cells.encoders.custom import CustomNetwork, Encoder
from jaxbind.tasks.cells.instances.classifier import FixedWeights
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.preprocess.limits import limits_of
from jaxbind.tasks.cells.preprocess.scaling import check_diameter, median_diameter
from jaxbind.tasks.cells.train import dataset, heads, volumes
from jaxbind.tasks.cells.train.dataset import Cached, Dataset, Labelled, Sample
from jaxbind.tasks.cells.train.evaluation import Evaluation, evaluate
from jaxbind.tasks.cells.train.labelling import Labelling, Strokes

_TRUSTED = 0.7  # AP50 from which a model knows these cells already
_SETTLED = 0.85  # AP50 of the nuclei model from which the other is not tried
# What the nuclei model must be ahead by, in AP50, if it is trusted and if not. Where both have
# much to learn, the generalist learns more.
_LEAD = {True: -0.03, False: 0.1}
_SIZE_ERROR = 1.35  # times too large or too small


class Task(NamedTuple):
    """What is to be learned."""

    planes: Sequence[Labelled]
    labelling: Labelling
    diameter: float | None  # if it is given
    seed: int


class Start(NamedTuple):
    """A prior, made ready for a task."""

    name: str
    prior: CellModel  # as it was given
    model: CellModel  # with the task's diameter and normalisation
    data: Dataset
    cached: list[Cached]  # of the data's samples
    evaluation: Evaluation | None  # unless it has learned nothing yet

    @property
    def ap(self) -> float:
        """On all labels, since it has learned from none."""
        return 0.0 if self.evaluation is None else self.evaluation.metrics("all").ap()

    @property
    def trusted(self) -> bool:
        """The pretrained generalist never is: where it finds the cells of one image, it still
        loses many in the next that training would have saved."""
        only_pretrained = self.prior.cell_basis.general and self.prior.diameter is None
        return self.ap >= _TRUSTED and not only_pretrained


def trainable(prior: CellModel, diameter: float) -> CellModel:
    """The prior for cells of one size, with a classifier that can learn."""
    fixed = isinstance(prior.classifier, FixedWeights)
    return dataclasses.replace(
        prior,
        diameter=diameter,
        size_model=None,
        adapts_diameter=False,
        skips_empty=False,
        classifier=shipped("nuclei").classifier if fixed else prior.classifier,
    )


def around(encoder: Encoder, channels: int) -> CellModel:
    """A model with a user's encoder. What follows the network starts as the generalist's."""
    basis, general = CustomBasis(CustomNetwork(encoder, channels)), shipped("cells")
    return CellModel(
        *basis.plain(),
        cell_basis=basis,
        classifier=general.classifier,
        in_volumes=general.in_volumes,
    )


def _diameter(task: Task, prior: CellModel) -> float:
    if task.diameter is not None:
        return task.diameter
    if not isinstance(task.labelling, Strokes):
        return median_diameter([plane.mask for plane in task.planes])
    several = len(task.planes[0].pixels) > 1
    reader = prior if prior.size_model else shipped("cells" if several else "nuclei")
    images = (reader.normalise(plane.pixels) for plane in task.planes[:4])
    return float(np.median([typical_diameter(reader, image) for image in images]))


def _cells_are_dark(planes: Sequence[Labelled]) -> bool:
    """Whether most images' cells are darker than what surrounds them."""
    votes = 0
    for (image, *_), mask, *_ in planes:
        around = mask == 0 if (mask == 0).any() else mask < 0
        cells, background = (image[part & np.isfinite(image)] for part in (mask > 0, around))
        if cells.size and background.size:
            level = np.median(background[:: 1 + background.size // 50_000])
            votes += np.sign(level - cells.mean(dtype=float))
    return bool(votes > 0)


def adapted(
    prior: CellModel, planes: Sequence[Labelled], diameter: float
) -> tuple[CellModel, list[Sample]]:
    """The prior, to normalise other images as these; and these as samples."""
    check_diameter(diameter)
    general = prior.cell_basis.general
    inverted = not general and _cells_are_dark(planes)
    model = dataclasses.replace(trainable(prior, float(diameter)), inverted=inverted, limits=())
    samples = [Sample(model.normalise(plane.pixels), plane.mask, diameter) for plane in planes]
    if general:  # any other basis sets its gain by the typical cell, and needs no limits
        images = [sample.image for sample in samples if not sample.image.blank]
        model = dataclasses.replace(model, limits=limits_of(images))
    return model, samples


def _start(name: str, prior: CellModel, model: CellModel, data: Dataset, task: Task) -> Start:
    segmenter = model.segmenter(data.samples[0].mask.ndim)
    cached = [dataset.cache(segmenter.basis, sample) for sample in data.samples]
    if not any((each.encoded.mask > 0).any() for each in cached):
        raise InputError("at this diameter no labelled cell is left; set a smaller --diameter")
    evaluation = evaluate(segmenter, cached, task.labelling) if model.basis == "neural" else None
    start = Start(name, prior, model, data, cached, evaluation)
    if task.diameter is None and start.trusted and prior.size_model and _sizes_agree(start):
        return start._replace(model=dataclasses.replace(model, size_model=prior.size_model))
    return start


def _sizes_agree(start: Start) -> bool:
    """Whether the prior's estimate agrees with the labels. Then it follows the next images' sizes
    better than one diameter does."""
    samples = start.data.samples[:3]
    ratios = [typical_diameter(start.prior, each.image) / each.diameter for each in samples]
    return bool(abs(np.mean(np.log(ratios))) < np.log(_SIZE_ERROR))


def start_from(name: str, prior: CellModel, task: Task) -> Start:
    model, samples = adapted(prior, task.planes, _diameter(task, prior))
    data = dataset.build(model.cell_basis, samples, task.seed)
    if isinstance(model.cell_basis, CustomBasis) and prior.diameter is None:
        cached = (dataset.cache(model.cell_basis, sample) for sample in data.samples)
        tiles = [x._replace(mask=np.where(held, -1, x.mask)) for _, x, held in cached]
        model = dataclasses.replace(model, cell_basis=heads.first_fitted(model.cell_basis, tiles))
    return _start(name, prior, model, data, task)


def best_shipped(task: Task) -> Start:
    def start(name: str) -> Start:
        return start_from(f"pretrained {name} model", shipped(name), task)

    if len(task.planes[0].pixels) > 1:
        return start("cells")
    nuclei = start("nuclei")
    if nuclei.ap >= _SETTLED:
        return nuclei
    cells = start("cells")
    return nuclei if nuclei.ap - cells.ap >= _LEAD[nuclei.trusted] else cells


def in_volumes(start: Start, labelled: Sequence[Labelled], task: Task) -> Start:
    """The start that was chosen on some planes of these volumes, for the volumes themselves."""
    parts, diameter = start.model.volume_parts(), start.data.samples[0].diameter
    parts = dataclasses.replace(parts, stretch=volumes.stretch_of(labelled) or parts.stretch)
    model = dataclasses.replace(start.model, in_volumes=parts, size_model=None)
    samples = [
        Sample(model.normalise(pixels, z_step), mask, diameter, linked=linked)
        for pixels, mask, z_step, linked in labelled
    ]
    data = dataset.build(model.segmenter(3).basis, samples, task.seed)
    return _start(start.name, start.prior, model, data, task)
