"""Train the generalist, `--model cells`. Run it again with the same arguments to resume.

DATA holds `dsb2018/`, `usiigaci/` and `embryos/`; `diet.py` says what is taken from them.
"""

import argparse
from pathlib import Path

import calibration
import diet
import equinox as eqx
import jax
import numpy as np

import jaxbind
from jaxbind.tasks.cells.bases.neural import GeneralBasis
from jaxbind.tasks.cells.model import as_model, mirrored
from jaxbind.tasks.cells.networks.size import GeneralSizer
from jaxbind.tasks.cells.planes.plane import Plane
from jaxbind.tasks.cells.planes.scaling import WORKING_DIAMETER
from jaxbind.tasks.cells.training import sizes, targets
from jaxbind.tasks.cells.training.loop import Descent, train

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, metavar="DATA")
parser.add_argument("--out", type=Path, default=Path("runs/cells"), help="checkpoints and model")
parser.add_argument("--start", type=Path, help="a model whose networks go on")
parser.add_argument("--mesh", action="store_true", help="share each batch over 2, 4 or 8 devices")
parser.add_argument("--seed", type=int, default=0, help="of the crops; give a new one with --start")
parser.add_argument("--steps", type=int, default=7_400)
parser.add_argument("--size-steps", type=int, default=1_500)
parser.add_argument("--rate", type=float, default=3e-3)
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

sources = diet.Diet(args.data, args.seed)
start, key = args.start and as_model(args.start), jax.random.key(0)
basis = mirrored(start, False).cell_basis if start else GeneralBasis(key)
common = {"seed": args.seed, "mesh": jaxbind.devices.mesh() if args.mesh else None}


def crop(rng: np.random.Generator, step: int) -> targets.Targets:
    return targets.draw_targets(rng, *sources(rng, step))


def sized_crop(rng: np.random.Generator, step: int) -> sizes.Sized:
    return sizes.draw_sized(rng, *sources(rng, step))


network = train(
    basis.network,
    Descent(targets.network_loss, crop, 8, **common),
    steps=args.steps,
    rate=args.rate,
    checkpoint=args.out / "features.eqx",
)
sizer = train(
    start.sizer if start else GeneralSizer(key),
    Descent(sizes.sizing_loss, sized_crop, 16, share=8, **common),
    steps=args.size_steps,
    rate=args.rate * 4 / 3,
    checkpoint=args.out / "size.eqx",
)


def unseen(number: int) -> calibration.Sized:
    """A larger crop, whose scene, if it is simulated, came after the last step."""
    rng = np.random.default_rng([args.seed, number])
    source, stain = sources(rng, 2 * (args.steps + diet.LIVE))
    image, mask, *_ = source.crop(rng, 128, WORKING_DIAMETER * np.exp(rng.normal(0, 0.15)))
    plane = Plane(stain(rng, image, mask, WORKING_DIAMETER), (0.0,), blank=False)
    return plane, mask, WORKING_DIAMETER


examples = [unseen(number) for number in range(240)]
trained = eqx.tree_at(lambda each: each.network, basis, network)
model = calibration.judged(calibration.solved(trained, sizer, examples[::2]), examples)
mirrored(model).save(args.out / "cells.safetensors")
