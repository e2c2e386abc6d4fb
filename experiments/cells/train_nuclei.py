"""Train the nuclei model. Run it again with the same arguments to resume.

DATA holds `images/` and `masks/`. Every tenth image is set aside and scored at the end.
Use the result with `jaxbind segment --model`, or as `prior` in `jaxbind.learn`.
"""

import argparse
import dataclasses
from functools import partial
from pathlib import Path

import datasets
import jax
import jax.numpy as jnp

import jaxbind
from jaxbind.features.network import FeatureNetwork, SizeNetwork
from jaxbind.interactions.cells import NeuralBasis
from jaxbind.metrics import score_labels
from jaxbind.tasks.cells import finetuning, pretraining, size_training, teaching
from jaxbind.tasks.cells.cleaning import prepare
from jaxbind.tasks.cells.crops import Crops
from jaxbind.tasks.cells.scaling import (
    WORKING_DIAMETER,
    median_diameter,
    resize,
    working_shape,
)
from jaxbind.tasks.cells.training import train
from jaxbind.tasks.resampling import nearest

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, metavar="DATA")
parser.add_argument("--out", type=Path, default=Path("runs/nuclei"), help="checkpoints and models")
parser.add_argument("--start", type=Path, help="a model whose networks go on, at half the rate")
parser.add_argument("--mesh", action="store_true", help="share each batch over 2, 4 or 8 devices")
parser.add_argument("--seed", type=int, default=0, help="of the crops; give a new one with --start")
parser.add_argument("--steps", type=int, default=16_000)
parser.add_argument("--size-steps", type=int, default=2_000)
parser.add_argument("--fine-steps", type=int, default=200)
parser.add_argument("--fine-tune", nargs="*", choices=["qco", "dynamics"], default=[])
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

training, validation = datasets.split(datasets.read(args.data))
crops, key = Crops(*zip(*training, strict=True)), jax.random.key(0)
start = args.start and jaxbind.load_model(args.start)
mesh = jaxbind.devices.mesh() if args.mesh else None
pace, seed = 0.5 if start else 1.0, args.seed
network = train(
    start._basis.network if start else FeatureNetwork(key),
    pretraining.pretraining_loss,
    partial(pretraining.draw_targets, crops),
    steps=args.steps,
    batch=8,
    rate=3e-3 * pace,
    seed=seed,
    mesh=mesh,
    checkpoint=args.out / "features.eqx",
)
sizer = train(
    start._sizer if start else SizeNetwork(key),
    size_training.sizing_loss,
    partial(size_training.draw_sized, crops),
    steps=args.size_steps,
    batch=16,
    rate=4e-3 * pace,
    seed=seed,
    mesh=mesh,
    checkpoint=args.out / "size.eqx",
)


def finish(network: FeatureNetwork, name: str) -> jaxbind.Model:
    """Solve for the coefficients by QCO on 50 of the images, then save and score the model."""
    path = args.out / f"{name}.safetensors"
    if not path.exists():
        scaled = []
        for image, mask in training[:: max(1, len(training) // 50)]:
            shape = working_shape(mask.shape, WORKING_DIAMETER / median_diameter([mask]))
            scaled.append((resize(prepare(image), shape), nearest(mask, shape)))
        basis = NeuralBasis(network)
        blank = jaxbind.Model(basis, jnp.zeros(basis.pixel_shape), jnp.zeros(basis.pair_count))
        model = teaching.teach(scaled, WORKING_DIAMETER, "neural", "qco", blank)
        dataclasses.replace(model, diameter=None, _sizer=sizer, _smallest=10.0).save(path)
    model = jaxbind.load_model(path)
    score = score_labels((mask, jaxbind.segment(image, model)) for image, mask in validation)
    print(f"{path}, on {len(validation)} validation images:\n{score}", flush=True)
    return model


model = finish(network, "nuclei")
for kind in args.fine_tune:
    tuned = train(
        network,
        partial(getattr(finetuning, f"through_{kind}"), model),
        partial(finetuning.draw_episode, crops),
        steps=args.fine_steps,
        batch=2,
        rate=2e-4,
        checkpoint=args.out / f"through_{kind}.eqx",
    )
    finish(tuned, f"through_{kind}")
