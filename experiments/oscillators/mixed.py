"""Outlines from mixed pixels, on fresh scenes: the scores, and where the oscillators lose."""

import argparse
import dataclasses
import functools

import jax
import numpy as np
import scenes

from jaxbind import drawings, io, oscillator
from jaxbind.metrics import matched_accuracy
from jaxbind.tasks.drawings import closure, descent, ink, readout
from jaxbind.tasks.drawings.model import encode

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--correlations", help="train.py's model before the descent, for two more rows")
args = parser.parse_args()
model, ROOM = drawings.Model.load(), 7.0


@functools.cache
def tests(objects: int) -> list[tuple[np.ndarray, ink.Figure, np.ndarray]]:
    """Each scene's objects, its figure, and the true object of the figure's pixels."""
    found = []
    for scene in scenes.draw(scenes.TEST, 200 if objects < 4 else 50, objects=objects):
        (figure,) = ink.figures(ink.find_ink(io.read_picture(scene.max(0))))
        found.append((scene, figure, scenes.truth(scene)[figure.box][figure.lines]))
    return found


def score(objects: int, owners: list[np.ndarray]) -> str:
    """The share of pixels that are right, and of scenes that are counted right."""
    right = [matched_accuracy(t, x) for (_, _, t), x in zip(tests(objects), owners, strict=False)]
    counted = [len(np.unique(each)) == objects for each in owners]
    return f"{np.mean(right):.3f}, {np.mean(counted):.2f}"


def closed(figure: ink.Figure, opinions: list[np.ndarray]) -> np.ndarray:
    owners = closure.close(figure, opinions, float(model.bending))
    return readout.consensus(opinions)[1] if owners is None else owners


def halves(figure: ink.Figure, rng: np.random.Generator) -> np.ndarray:
    """A group that owes nothing to the oscillators: the lines on either side of a random cut."""
    along = rng.normal(size=2) @ figure.places(figure.lines.shape)
    return 1 * (along > np.median(along))


def with_true_owners(scene: np.ndarray, figure: ink.Figure) -> np.ndarray:
    neurons = encode(figure.redrawn(ROOM), model)
    owner = descent.neuron_shares(figure, scene, neurons, model).argmax(2).ravel()
    return readout.pixel_owners(figure, neurons, owner, model)


def with_true_links(scene: np.ndarray, figure: ink.Figure) -> np.ndarray:
    """No excitation runs between objects, and each neuron keeps its total."""
    neurons = encode(figure.redrawn(ROOM), model)
    owner = descent.neuron_shares(figure, scene, neurons, model).argmax(2)
    sources, weights = np.asarray(neurons.network.sources), np.asarray(neurons.network.weights)
    within = weights * (owner[..., None] == owner.ravel()[sources])
    within *= weights.sum(2, keepdims=True) / (within.sum(2, keepdims=True) + 1e-6)
    network = dataclasses.replace(neurons.network, weights=jax.numpy.asarray(within))
    inputs = np.float32(neurons.chosen > 0)
    signals = oscillator.run(network, inputs, jax.random.key(0), constants=model.constants)
    found = readout.objects(neurons, np.reshape(signals.activity, (readout.STEPS, -1)))
    return readout.pixel_owners(figure, neurons, found, model)


print("| Objects | One scale | Seven vote | With closure | Closure without oscillators, of 50 |")
for objects in (3, 2, 4):
    figures, rng = [figure for _, figure, _ in tests(objects)], np.random.default_rng(0)
    opinions = [[readout.look(f, room, model, 0).owners for room in ink.ROOMS] for f in figures]
    results = (
        [each[ink.ROOMS.index(ROOM)] for each in opinions],
        [readout.consensus(each)[1] for each in opinions],
        list(map(closed, figures, opinions)),
        [closed(figure, [halves(figure, rng) for _ in ink.ROOMS]) for figure in figures[:50]],
    )
    print(f"| {objects} | {' | '.join(score(objects, each) for each in results)} |", flush=True)
    print(f"with closure, on those 50: {score(objects, results[2][:50])}")

print("| Three objects at one scale | Right, counted |")
if args.correlations:
    searched = drawings.Model.load(args.correlations)
    table = dataclasses.replace(searched, constants=oscillator.Constants())
    for name, each in (("correlations, Table 1", table), ("searched constants", searched)):
        owners = [readout.look(figure, ROOM, each, 0).owners for _, figure, _ in tests(3)]
        print(f"| {name} | {score(3, owners)} |", flush=True)
for name, told in (("true links", with_true_links), ("true owners", with_true_owners)):
    print(f"| {name} | {score(3, [told(scene, figure) for scene, figure, _ in tests(3)])} |")
