"""What the shipped networks learn from: open data and simulated scenes, and how much of each."""

import functools
from pathlib import Path
from typing import NamedTuple

import datasets
import defects
import numpy as np

from jaxbind import synthetic
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.preprocess.scaling import median_diameter
from jaxbind.tasks.cells.train.network import augmentation
from jaxbind.tasks.cells.train.network.crops import Crop, Source, pick


class Recipe(NamedTuple):
    real: dict[str, float]  # each set's share of the crops; the rest is simulated
    # Each look's share of the scenes, and within it the odds of each of `synthetic.FORMS`.
    simulated: dict[str, tuple[float, tuple[float, ...]]]


RECIPES = {
    "nuclei": Recipe(
        {
            "dsb2018/train": 0.72,
            "open/tissue-nuclei": 0.16,
            "open/bacteria": 0.01,
            "embryos/train": 0.02,
        },
        {"nuclei": (1, (5, 1, 2.5, 1.5, 0))},
    ),
    "cells": Recipe(
        {
            "dsb2018/train": 0.08,
            "dsb2018/histology": 0.09,
            "dsb2018/brightfield": 0.01,
            "usiigaci/train": 0.11,
            "embryos/train": 0.03,
            "open/tissue-nuclei": 0.05,
            "open/bacteria": 0.035,
            "open/yeast": 0.03,
            "open/epithelia": 0.03,
            "open/axons": 0.035,
        },
        {
            "nuclei": (0.03, (6, 2, 1, 0.5, 0)),
            "membrane": (0.23, (4.5, 4.5, 0.3, 0.3, 0.4)),
            "cytoplasm": (0.19, (2.5, 2, 0.8, 1.2, 3.5)),
            "neuropil": (0.07, (1, 0, 0, 0, 0)),
            "phase": (0.18, (2, 1, 4, 1.5, 2.5)),
            "dic": (0.08, (3, 1.5, 1, 1.5, 3)),
            "brightfield": (0.15, (3.5, 1, 1.5, 1.5, 3)),
            "section": (0.07, (9, 0.3, 0, 0.7, 0)),
        },
    ),
}
_FLUORESCENT_NUCLEI = "dsb2018/train", "open/tissue-nuclei", "embryos/train"
_SMALLEST = 6  # px; images of smaller cells are left out
LIVE = 300  # simulated scenes in use at a time


class Scenes(NamedTuple):
    """The size of simulated scenes, and how often one of them is replaced."""

    diameters: tuple[float, float]  # px
    across: float  # diameters
    steps: int


FOR_FEATURES = Scenes((21, 27), 9.5, 2)
FOR_SIZES = Scenes((12, 18), 20, 5)  # wide enough for whole colonies


def _sections(image: np.ndarray, mask: np.ndarray) -> datasets.Labelled:
    """Planes and side views, two pixels thick, as `--3d` shows them to the network. The embryos'
    nuclei are round from the side with about one pixel to a plane."""
    sections = []
    for axis, step in enumerate((4, 9, 9)):
        light, labels = np.moveaxis(image, axis, 0), np.moveaxis(mask, axis, 0)
        for at in range(2, len(labels) - 1, step):
            if labels[at].any():
                sections.append((light[at : at + 1 + (axis > 0)].mean(0), labels[at]))
    return sections


def planes(data: Path, name: str) -> datasets.Labelled:
    """The channels and the mask of each training image, or of a few sections of each volume."""
    found = []
    for image, mask in datasets.training(data, name):
        found += _sections(image, mask) if mask.ndim == 3 else [(image, mask)]
    large = [(image, mask) for image, mask in found if median_diameter([mask]) >= _SMALLEST]
    return [(np.moveaxis(np.atleast_3d(image), -1, 0)[:3], mask) for image, mask in large]


def _among(mask: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The `others`, and those of the mask's cells that they leave room for."""
    areas = np.bincount(mask.ravel())
    covered = np.bincount(mask[others > 0], minlength=len(areas))
    kept = mask * (covered < 0.1 * areas)[mask]
    return np.where(others > 0, others + mask.max(), kept)


class Scene(NamedTuple):
    source: Source
    nuclei: bool  # whether it is of fluorescent nuclei


class Mixture:
    """Draws the scenes of one model, normalised as that model normalises an image."""

    def __init__(self, data: Path, model: CellModel, seed: int, scenes: Scenes = FOR_FEATURES):
        self._model, self._seed, self._scenes = model, seed, scenes
        self._general = model.cell_basis.general
        self._recipe = RECIPES["cells" if self._general else "nuclei"]
        self._real = {
            name: [self._source(*pair, median_diameter([pair[1]])) for pair in planes(data, name)]
            for name in self._recipe.real
        }

    def _source(self, channels: np.ndarray, mask: np.ndarray, diameter: float) -> Source:
        image, basis = self._model.normalise(channels), self._model.cell_basis
        return Source(image.pixels * basis.gain_of(image, diameter), mask, diameter)

    def _shapes(self, rng: np.random.Generator, look: str, diameter: float) -> np.ndarray:
        odds, side = (
            np.array(self._recipe.simulated[look][1]),
            round(self._scenes.across * diameter),
        )

        def shapes(form: str, diameter: float, density: float) -> np.ndarray:
            seed, shape = int(rng.integers(2**31)), (side, side)
            return synthetic.cell_shapes(seed, shape, form=form, diameter=diameter, density=density)

        form = synthetic.FORMS[rng.choice(len(odds), p=odds / odds.sum())]
        if rng.random() < 0.02:
            return np.zeros((side, side), np.int32)
        if form == "branched" and rng.random() < 0.25:
            outlines = pick(rng, self._real["usiigaci/train"]).crop(rng, side, diameter).mask
            return np.maximum(outlines, 0)
        density = rng.uniform(0.4, 1.3) if form == "packed" else rng.uniform(0.05, 0.9)
        mask = shapes(form, diameter, density * {"neuropil": 0.35, "section": 0.6}.get(look, 1))
        if form in ("round", "rods") and rng.random() < 0.25:  # a few long or large ones
            odd = rng.choice(["rods", "long", "round"])
            return _among(mask, shapes(odd, diameter * rng.uniform(1.1, 2), rng.uniform(0.05, 0.2)))
        return mask

    @functools.lru_cache(2 * LIVE)  # noqa: B019
    def _simulated(self, number: int) -> Scene:
        rng, looks = np.random.default_rng([self._seed, number]), self._recipe.simulated
        look = str(rng.choice(list(looks), p=[share for share, _ in looks.values()]))
        diameter = float(np.exp(rng.uniform(*np.log(self._scenes.diameters))))
        mask = self._shapes(rng, look, diameter)
        odds = {"membrane": 0.3, "cytoplasm": 0.45, "section": 0, "nuclei": 0}.get(look, 0.1)
        seed, counterstain = int(rng.integers(2**31)), rng.random() < odds
        image = synthetic.micrograph(seed, mask, look, counterstain=counterstain)
        if self._general and look != "section" and rng.random() < 0.1:
            # Another marker, perhaps of nothing.
            shown = mask * (rng.random(mask.max() + 1) < rng.choice([0, 0.4, 1]))[mask]
            other = "nuclei" if look == "nuclei" else rng.choice(["cytoplasm", "membrane"])
            image = np.dstack([image, synthetic.micrograph(seed + 1, shown, other)])
        diameter = max(median_diameter([mask]), 0.6 * diameter) if mask.any() else diameter
        return Scene(self._source(np.moveaxis(image, -1, 0), mask, diameter), nuclei=False)

    def scene(self, rng: np.random.Generator, step: int) -> Scene:
        real = self._recipe.real
        name = rng.choice([*real, None], p=[*real.values(), 1 - sum(real.values())])
        if name is None:
            live = LIVE if self._general else LIVE // 5  # as nuclei are seldom simulated
            return self._simulated(step * live // LIVE // self._scenes.steps + rng.integers(live))
        return Scene(pick(rng, self._real[name]), name in _FLUORESCENT_NUCLEI)

    def varied(self, rng: np.random.Generator, scene: Scene, crop: Crop, diameter: float) -> Crop:
        """The crop with another stain, camera and defects."""
        image, rest = crop.image, (crop.mask, diameter)
        if scene.nuclei:
            image = augmentation.restain(rng, image, *rest)
        elif len(image) == 3:
            image = augmentation.recolour(rng, image, *rest)
        elif not self._general:
            image = augmentation.jitter(rng, image, *rest, by=1.0)
        chances = defects.OF_NUCLEI if scene.nuclei or not self._general else defects.OF_ANY_CELL
        crop = defects.spoiled(rng, crop._replace(image=image), diameter, chances)
        if self._general:
            return crop._replace(image=augmentation.scramble(rng, crop.image, crop.mask, diameter))
        return crop
