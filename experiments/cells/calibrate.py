"""Make a model of trained networks: its coefficients by QCO, and its object classifier, for
planes and for volumes."""

import argparse
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import datasets
import mixture
import numpy as np

from jaxbind import synthetic
from jaxbind.tasks.cells.affinity.problems import Encoded
from jaxbind.tasks.cells.checkpoint import as_model
from jaxbind.tasks.cells.diameter.estimate import typical_diameter
from jaxbind.tasks.cells.instances.classifier import Logistic
from jaxbind.tasks.cells.instances.features import IN_PLANES, IN_VOLUMES
from jaxbind.tasks.cells.model import CellModel, Segmenter
from jaxbind.tasks.cells.preprocess.normalise import Normalised
from jaxbind.tasks.cells.preprocess.scaling import WORKING_DIAMETER, median_diameter
from jaxbind.tasks.cells.train import dataset, solve
from jaxbind.tasks.cells.train.dataset import Sample
from jaxbind.tasks.cells.train.evaluation import evaluate
from jaxbind.tasks.cells.train.labelling import Whole

SOLVED_ON = 120  # samples; the classifier learns from all
CROPS, SIDE = 300, 128


def crops(data: Path, model: CellModel) -> Iterator[Sample]:
    """As in training, but of other simulated scenes and nearer to the right scale."""
    scenes = mixture.Mixture(data, model, seed=0)
    for number in range(CROPS):
        rng = np.random.default_rng(number)
        scene, diameter = scenes.scene(rng, 0), WORKING_DIAMETER * rng.lognormal(0, 0.15)
        crop = scenes.varied(rng, scene, scene.source.crop(rng, SIDE, diameter), diameter)
        image = Normalised(crop.image, (0.0,) * len(crop.image), blank=False)
        yield Sample(image, crop.mask, WORKING_DIAMETER)


def fields_of_nuclei(data: Path, model: CellModel) -> Iterator[Sample]:
    """Whole and at their estimated sizes, which shows what people label at an image's edge."""
    for name in "dsb2018/train", "open/tissue-nuclei":
        for channels, mask in mixture.planes(data, name):
            image = model.normalise(channels)
            whole = Sample(image, mask, typical_diameter(model, image))
            yield from dataset.cut(model.cell_basis, whole)


def stacks(data: Path, general: bool) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Images, masks and z steps. The first and the last embryo are left for validation, and some
    others lose planes, for the larger steps."""
    for number, (image, mask) in enumerate(datasets.read(data / "embryos/train", slice(3, 15))):
        every = {4: 2, 5: 2, 7: 3}.get(number, 1)
        yield image[::every], mask[::every], every * datasets.EMBRYO_STEP
    for seed in range(12 if general else 6):
        rng, step = np.random.default_rng(seed), 1 + seed % 6
        looks = {"density": rng.uniform(0.15, 0.5), "photons": np.exp(rng.uniform(0.5, 4))}
        stain = "filled" if seed < 6 else "ring"
        yield *synthetic.volume(seed, (60 // step, 84, 84), z_step=step, stain=stain, **looks), step


def fitted(segmenter: Segmenter, samples: list[Sample], features: int) -> Segmenter:
    """From zero, on these samples alone."""
    basis, some = segmenter.basis, samples[:: max(1, len(samples) // SOLVED_ON)]
    encoded: list[Encoded] = [dataset.cache(basis, sample).encoded for sample in some]
    coefficients = solve.fit(basis, basis.untrained(), encoded)
    solved = Segmenter(basis, coefficients, Logistic((0.0,) * features))
    return evaluate(solved, samples, Whole()).with_classifier_fitted("all").segmenter


def at_even_odds(segmenter: Segmenter) -> Segmenter:
    """An object is a cell if it more likely is one than not."""
    return segmenter._replace(classifier=dataclasses.replace(segmenter.classifier, threshold=0.0))


def for_planes(data: Path, model: CellModel) -> CellModel:
    samples = list(crops(data, model))
    if model.cell_basis.general:
        return model.with_segmenter(fitted(model.segmenter(), samples, len(IN_PLANES)))
    samples += fields_of_nuclei(data, model)
    # The network knows these fields, so the threshold that suits them is too lenient for others.
    return model.with_segmenter(at_even_odds(fitted(model.segmenter(), samples, len(IN_PLANES))))


def for_volumes(data: Path, model: CellModel) -> CellModel:
    samples = [
        Sample(model.normalise(image[:, None], step), mask, median_diameter(list(mask)))
        for image, mask, step in stacks(data, model.cell_basis.general)
    ]
    return model.with_segmenter(at_even_odds(fitted(model.segmenter(3), samples, len(IN_VOLUMES))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("networks", help="what pretrain.py wrote")
    parser.add_argument("--out", type=Path, required=True)
    args = parser.parse_args()
    model = for_planes(args.data, as_model(args.networks))
    for_volumes(args.data, model).save(args.out)


if __name__ == "__main__":
    main()
