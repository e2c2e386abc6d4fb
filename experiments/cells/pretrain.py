"""Train the networks of a shipped model. Run it again with the same arguments to resume.

`mixture.py` says what is taken from DATA. `calibrate.py` then makes a model of the result.
"""

import argparse
import dataclasses
from pathlib import Path

import jax
import mixture
import numpy as np

import jaxbind
from jaxbind.tasks.cells.checkpoint import as_model, shipped
from jaxbind.tasks.cells.model import CellModel
from jaxbind.tasks.cells.preprocess.scaling import WORKING_DIAMETER
from jaxbind.tasks.cells.train.network import episodes, sizes, targets
from jaxbind.tasks.cells.train.network.crops import Crop
from jaxbind.tasks.cells.train.network.loop import Descent, train

SPREAD, WIDEST = 0.33, 2.2  # of the logarithm of a crop's scale, and its largest factor

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, metavar="DATA")
parser.add_argument("model", choices=list(mixture.RECIPES))
parser.add_argument("--out", type=Path, required=True, help="for checkpoints and the result")
parser.add_argument("--start", help="a model whose networks go on (default: random weights)")
parser.add_argument("--mesh", action="store_true", help="share each batch over 2, 4 or 8 devices")
parser.add_argument("--seed", type=int, default=0, help="of the crops; give a new one with --start")
parser.add_argument("--steps", type=int, default=7_000)
parser.add_argument("--episodes", type=int, default=0, help="further steps, through the solve")
parser.add_argument("--size-steps", type=int, default=2_000)
parser.add_argument("--rate", type=float, default=3e-3)
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)
common = {"seed": args.seed, "mesh": jaxbind.devices.mesh() if args.mesh else None}


def with_random_weights(model: CellModel) -> CellModel:
    key, segmenter = jax.random.key(args.seed), model.segmenter()
    segmenter = segmenter.with_network(type(segmenter.planes.network)(key))
    return dataclasses.replace(
        model.with_segmenter(segmenter), size_model=type(model.size_model)(key)
    )


def with_features_trained(model: CellModel) -> CellModel:
    scenes, segmenter = mixture.Mixture(args.data, model, args.seed), model.segmenter()

    def crop(rng: np.random.Generator, step: int, side: int) -> Crop:
        scene = scenes.scene(rng, step)
        diameter = WORKING_DIAMETER * np.clip(rng.lognormal(0, SPREAD), 1 / WIDEST, WIDEST)
        return scenes.varied(rng, scene, scene.source.crop(rng, side, diameter), diameter)

    def example(rng: np.random.Generator, step: int) -> targets.Targets:
        return targets.targets_of(rng, crop(rng, step, targets.SIDE))

    def episode(rng: np.random.Generator, step: int) -> episodes.Episode:
        return episodes.episode_of(rng, crop(rng, args.steps + step, episodes.SIDE))

    network = train(
        segmenter.planes.network,
        Descent(targets.network_loss, example, 8, **common),
        steps=args.steps,
        rate=args.rate,
        checkpoint=args.out / "features.eqx",
    )
    network = train(
        network,
        Descent(episodes.episode_loss, episode, 4, share=1, **common),
        steps=args.episodes,
        rate=args.rate / 3,
        checkpoint=args.out / "episodes.eqx",
    )
    return model.with_segmenter(segmenter.with_network(network))


def with_sizes_trained(model: CellModel) -> CellModel:
    scenes = mixture.Mixture(args.data, model, args.seed, mixture.FOR_SIZES)

    def draw(rng: np.random.Generator, step: int) -> sizes.Sized:
        scene = scenes.scene(rng, step)
        crop, diameter = sizes.crop_at_any_scale(rng, scene.source)
        return sizes.sized(scenes.varied(rng, scene, crop, diameter), diameter)

    size_model = train(
        model.size_model,
        Descent(sizes.sizing_loss, draw, 16, share=8, **common),
        steps=args.size_steps,
        rate=args.rate * 4 / 3,
        checkpoint=args.out / "size.eqx",
    )
    return dataclasses.replace(model, size_model=size_model)


model = as_model(args.start) if args.start else with_random_weights(shipped(args.model))
basis = model.cell_basis
model = dataclasses.replace(model, cell_basis=type(basis)(basis.network))  # with today's settings
if args.steps or args.episodes:
    model = with_features_trained(model)
if args.size_steps:
    model = with_sizes_trained(model)
model.save(args.out / "networks.safetensors")
