"""Learn the model that `jaxbind oscillate` ships with, from simulated outlines."""

import argparse
import dataclasses
from pathlib import Path

import constants_search
import jax
import numpy as np
import scenes

from jaxbind import drawings, oscillator
from jaxbind.tasks.drawings.model import encode, paint

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/drawings.safetensors"))
args = parser.parse_args()

singles = scenes.draw(scenes.LEARNING, 2500, 48, 1)[:, 0]
model = drawings.learn(singles, constants=oscillator.Constants())

networks, evidence = [], []
for objects in scenes.draw(scenes.TUNING + 1000, 250):
    scene, truth = encode(objects.max(0), model), scenes.truth(objects)
    if len(scene.places) == 32:  # one size, to be stacked
        each = np.eye(scene.chosen.size).reshape(-1, *scene.chosen.shape)
        drawn = np.stack([paint(scene, neuron, model, truth.shape) for neuron in each])
        networks.append(scene.network)
        evidence.append([drawn[:, truth == number].sum(1) for number in range(2)])
stacked = jax.tree.map(lambda *parts: np.stack(parts), *networks)
constants = constants_search.search(stacked, np.float32(evidence))
dataclasses.replace(model, constants=constants).save(args.out)
print(jax.tree.map(float, constants))
