"""Learn the model that `jaxbind oscillate` ships with, from simulated outlines."""

import argparse
import dataclasses
from pathlib import Path

import constants_search
import jax
import numpy as np
import scenes

from jaxbind import drawings, oscillator, synthetic
from jaxbind.tasks.drawings import descent

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/drawings.safetensors"))
args = parser.parse_args()


def crowded(first: int, count: int) -> list[np.ndarray]:
    return [synthetic.outlines(first + n, objects=2 + n % 3) for n in range(count)]


singles = scenes.draw(scenes.LEARNING, 2500, 48, 1)[:, 0]
model = drawings.learn(singles, constants=oscillator.Constants())

examples = descent.examples_of(crowded(scenes.TUNING + 1000, 210), model, np.random.default_rng(0))
stacks = [
    jax.tree.map(lambda *parts: np.stack(parts), *(x for x in examples if len(x.present) == areas))
    for areas in (32, 64)
]
constants = constants_search.search(lambda *rest: -descent.loss(model.weights, *rest), stacks)
print(jax.tree.map(lambda value: round(float(value), 3), constants), f"bending {model.bending:.2f}")
model = dataclasses.replace(model, constants=constants)
model.save(args.out.with_stem("correlations"))

drawings.descend(crowded(scenes.DESCENT, 900), model).save(args.out)
