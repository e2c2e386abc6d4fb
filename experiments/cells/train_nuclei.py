"""Train the nuclei model. Run it again with the same arguments to resume.

DATA holds `images/` and `masks/`. Every tenth image is set aside and scored at the end.
Use the result with `jaxbind segment --model`, or as `prior` in `jaxbind.learn`.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import calibration
import datasets
import equinox as eqx
import jax

import jaxbind
from jaxbind.metrics import score_labels
from jaxbind.tasks.cells.bases.neural import NucleiBasis
from jaxbind.tasks.cells.model import CellModel, as_model
from jaxbind.tasks.cells.networks.outputs import FeatureNetwork
from jaxbind.tasks.cells.networks.size import NucleiSizer
from jaxbind.tasks.cells.planes.plane import prepare
from jaxbind.tasks.cells.planes.scaling import median_diameter
from jaxbind.tasks.cells.segmenting import estimate_sizes
from jaxbind.tasks.cells.training import sizes, targets, through
from jaxbind.tasks.cells.training.crops import Source, pick
from jaxbind.tasks.cells.training.loop import Descent, Draw, train
from jaxbind.tasks.cells.training.staining import restain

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
sized = [(prepare(image), mask, median_diameter([mask])) for image, mask in training]
sources = [Source(plane.pixels, mask, diameter) for plane, mask, diameter in sized]
start, key = args.start and as_model(args.start), jax.random.key(0)
basis = start.cell_basis if start else NucleiBasis(key)
mesh = jaxbind.devices.mesh() if args.mesh else None
pace = 0.5 if start else 1.0


def crops(draw: Callable) -> Draw:
    return lambda rng, _: draw(rng, pick(rng, sources), restain)


network = train(
    basis.network,
    Descent(targets.network_loss, crops(targets.draw_targets), 8, seed=args.seed, mesh=mesh),
    steps=args.steps,
    rate=3e-3 * pace,
    checkpoint=args.out / "features.eqx",
)
sizer = train(
    start.sizer if start else NucleiSizer(key),
    Descent(sizes.sizing_loss, crops(sizes.draw_sized), 16, share=8, seed=args.seed, mesh=mesh),
    steps=args.size_steps,
    rate=4e-3 * pace,
    checkpoint=args.out / "size.eqx",
)


def finish(network: FeatureNetwork, name: str) -> CellModel:
    """Solve for the coefficients on 50 of the images and for the classifier on all; then save
    and score the model."""
    path = args.out / f"{name}.safetensors"
    if not path.exists():
        trained = eqx.tree_at(lambda each: each.network, basis, network)
        model = calibration.solved(trained, sizer, sized[:: max(1, len(sized) // 50)])
        estimated = [(x, mask, estimate_sizes(model, x).typical) for x, mask, _ in sized]
        calibration.judged(model, estimated).save(path)
    model = as_model(path)
    score = score_labels((mask, jaxbind.segment(image, model)) for image, mask in validation)
    print(f"{path}, on {len(validation)} validation images:\n{score}", flush=True)
    return model


model = finish(network, "nuclei")
for kind in args.fine_tune:
    loss = partial(getattr(through, f"through_{kind}"), model)

    def mean_loss(network: FeatureNetwork, episodes: through.Episode, loss: Callable = loss):  # noqa: ANN201
        return jax.vmap(loss, (None, 0))(network, episodes).mean()

    descent = Descent(mean_loss, crops(through.draw_episode), 2, share=1)
    checkpoint = args.out / f"through_{kind}.eqx"
    tuned = train(network, descent, steps=args.fine_steps, rate=2e-4, checkpoint=checkpoint)
    finish(tuned, f"through_{kind}")
