"""Weights by gradient through the oscillations, from scenes whose objects are known (ours)."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Integer, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxbind.dynamics import driver, oscillator
from jaxbind.errors import InputError
from jaxbind.io.files import PathLike
from jaxbind.tasks import storage
from jaxbind.tasks.drawings import ink, readout
from jaxbind.tasks.drawings.model import Model, Scene, connect, encode, patches_of
from jaxbind.tasks.drawings.readout import SETTLING, STEPS
from jaxbind.tasks.resampling import resample

_RANK = 32  # of the change to each table of weights
_BATCH = 8  # figures
_MEMORY = 0.95  # what a step passes back of its gradient; in full it is chaotic
_RATE = 0.03
_CONFIDENCE = 0.4  # the log odds for which an attraction of 1 stands


class Example(NamedTuple):
    """A figure's neurons and links, and how far each link's two neurons draw one object."""

    present: Bool[np.ndarray, "areas slots"]
    neighbours: Integer[np.ndarray, "areas slots links"]
    entries: Integer[np.ndarray, "areas slots links"]
    same: Float[np.ndarray, "areas slots links"]
    importance: Float[np.ndarray, "areas slots links"]  # adds up to 1; 0 where there is no link


def neuron_shares(
    figure: ink.Figure, objects: Float[np.ndarray, "objects h w"], scene: Scene, model: Model
) -> Float[np.ndarray, "areas slots objects"]:
    """How far each neuron of the figure draws each object."""
    alone = resample(np.moveaxis(objects[:, *figure.box], 0, 2), scene.shape)
    patches = np.stack([patches_of(each)[*scene.places.T] for each in np.moveaxis(alone, 2, 0)])
    features = np.asarray(model.features)[scene.chosen]
    overlap = np.einsum("oap,asp->aso", patches, features) ** 4  # a mere crossing counts little
    return overlap / (overlap.sum(2, keepdims=True) + 1e-12)


def _example(figure: ink.Figure, objects: np.ndarray, room: float, model: Model) -> Example:
    scene = encode(figure.redrawn(room), model)
    shares = neuron_shares(figure, objects, scene, model)
    theirs = shares.reshape(-1, len(objects))[scene.neighbours]
    sizes = np.linalg.norm(np.asarray(model.features)[scene.chosen], axis=2)
    importance = sizes[..., None] * sizes.ravel()[scene.neighbours] * (scene.odds != 0)
    return Example(
        present=scene.chosen > 0,
        neighbours=scene.neighbours.astype(np.int32),
        entries=scene.entries.astype(np.int32),
        same=np.einsum("aso,aslo->asl", shares, theirs),
        importance=importance / (importance.sum() + 1e-12),
    )


def examples_of(
    scenes: Sequence[ArrayLike], model: Model, rng: np.random.Generator
) -> list[Example]:
    """One for each figure, at one of the scales."""
    found = []
    for number, scene in enumerate(scenes):
        objects = np.asarray(scene, np.float32)
        if objects.ndim != 3 or not objects.size or not ((objects >= 0) & (objects <= 1)).all():
            raise InputError(
                f"scene {number} must be a stack of objects, (objects, height, width), each drawn "
                f"alone with ink from 0 to 1; its shape is {objects.shape}"
            )
        for figure in ink.figures(objects.max(0)):
            found.append(_example(figure, objects, rng.choice(ink.ROOMS), model))
    if not found:
        raise InputError("the scenes hold no figure to learn from")
    return found


def _activity(
    network: oscillator.Network, constants: oscillator.Constants, key: PRNGKeyArray
) -> Float[Array, "steps n"]:
    """After the settling, which carries no gradient."""
    inputs = 1.0 * network.present
    noise = jax.random.normal(key, (STEPS, 2, *inputs.shape))

    def settle(signals: oscillator.Signals, t: Array) -> oscillator.Signals:
        return oscillator.step(jax.lax.stop_gradient(network), constants, signals, inputs, noise[t])

    def advance(signals: oscillator.Signals, t: Array) -> oscillator.Signals:
        held = jax.lax.stop_gradient(signals)
        signals = jax.tree.map(lambda live, held: held + _MEMORY * (live - held), signals, held)
        return oscillator.step(network, constants, signals, inputs, noise[SETTLING + t])

    settled = driver.run(settle, oscillator.Signals(*jnp.zeros((3, *inputs.shape))), SETTLING).state
    run = driver.run(advance, settled, STEPS - SETTLING, record=lambda signals: signals.activity)
    return run.trajectory.reshape(STEPS - SETTLING, -1)


def loss(
    weights: Float[Array, "12 192 192"],
    constants: oscillator.Constants,
    example: Example,
    key: PRNGKeyArray,
) -> Float[Array, ""]:
    """The read-out's attractions are taken as log odds, and synchrony itself as a probability.

    Links within objects and across them count half each. Most run across, and a loss that knows
    it cuts objects into pieces.
    """
    odds = jnp.where(example.importance > 0, weights.ravel()[example.entries], 0)
    activity = _activity(connect(odds, example.neighbours, example.present), constants, key)
    unit = activity / jnp.sqrt(jnp.sum(activity**2, 0, keepdims=True) + 1e-6)
    links = example.neighbours.reshape(example.present.size, -1)
    synchrony = jnp.take_along_axis(unit.T @ unit, links, 1).reshape(odds.shape)
    log_odds = _CONFIDENCE * readout.attraction(odds, synchrony)
    if_same = jax.nn.softplus(-log_odds) + (1 - synchrony) ** 2
    if_not = jax.nn.softplus(log_odds) + synchrony**2
    return _mean(if_same, example.importance * example.same) + _mean(
        if_not, example.importance * (1 - example.same)
    )


def _mean(values: Array, weights: Array | np.ndarray) -> Array:
    return jnp.sum(weights * values) / (jnp.sum(weights) + 0.01)


def _modes(features: Float[Array, "192 100"]) -> Float[np.ndarray, "192 rank"]:
    """The smoothest functions of a feature: like features then learn together."""
    inked = np.asarray(features)[1:]
    unit = inked / (np.linalg.norm(inked, axis=1, keepdims=True) + 1e-9)
    sizes, modes = np.linalg.eigh((unit @ unit.T) ** 2)
    scaled = modes[:, -_RANK:] * (sizes[-_RANK:].clip(0) / sizes[-1]) ** 0.25 * len(inked) ** 0.5
    return np.pad(scaled, ((1, 0), (0, 0)))


class _Change(NamedTuple):
    gain: Float[Array, "12 1 1"]  # the log of a factor on the weights
    added: Float[Array, "12 rank rank"]  # between the modes

    def applied(self, weights: Array, modes: Array) -> Float[Array, "12 192 192"]:
        added = jnp.einsum("im,omn,jn->oij", modes, self.added, modes)
        return jnp.exp(self.gain) * weights + added / _RANK**0.5


@jax.jit
def _gradient(change: _Change, model: Model, modes: Array, example: Example, key: Array) -> _Change:
    """At most 1 long, so that no one figure decides."""

    def of(change: _Change) -> Array:
        return loss(change.applied(model.weights, modes), model.constants, example, key)

    gradient = jax.tree.map(jnp.nan_to_num, jax.grad(of)(change))
    length = jnp.maximum(optax.tree.norm(gradient), 1)
    return jax.tree.map(lambda part: part / length, gradient)


def descend(
    scenes: Sequence[ArrayLike],
    model: Model | PathLike | None = None,
    *,
    steps: int = 400,
    seed: int = 0,
) -> Model:
    """Improve a model's weights by gradient through the dynamics and the read-out.

    Args:
        scenes: hundreds of stacks, (objects, height, width), of overlapping objects that are each
            drawn alone with ink from 0 to 1, as `synthetic.outlines` gives them.
        model: from `learn`, or its file; by default the shipped one.
        steps: of Adam, each on eight figures.
        seed: of the figures' scales and order, and of the neurons' noise.
    """
    if steps < 1:
        raise InputError(f"steps must be at least 1, not {steps}")
    start, rng = storage.resolve(Model, model), np.random.default_rng(seed)
    examples, modes = examples_of(scenes, start, rng), jnp.asarray(_modes(start.features))
    tables = len(start.weights)
    change = _Change(jnp.zeros((tables, 1, 1)), jnp.zeros((tables, _RANK, _RANK)))
    optimiser = optax.adam(optax.cosine_decay_schedule(_RATE, steps))

    @jax.jit
    def update(change: _Change, moments: optax.OptState, gradients: list[_Change]) -> tuple:
        total = jax.tree.map(lambda *parts: sum(parts), *gradients)
        updates, moments = optimiser.update(total, moments)
        return optax.apply_updates(change, updates), moments

    moments = optimiser.init(change)
    for _ in range(steps):
        gradients = [
            _gradient(change, start, modes, examples[n], jax.random.key(rng.integers(2**31)))
            for n in rng.integers(len(examples), size=_BATCH)
        ]
        change, moments = update(change, moments, gradients)
    return dataclasses.replace(start, weights=change.applied(start.weights, modes))
