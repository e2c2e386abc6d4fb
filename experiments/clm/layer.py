"""Train an encoder and the CLM layer on synthetic scenes: foreground ARI over several seeds."""

import argparse
import itertools
from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from skimage import measure

from jaxbind import clm, metrics, synthetic
from jaxbind.interactions import Stencil
from jaxbind.learning import CLMLayer, PairConditions, qco

KINDS = {"tetrominoes": synthetic.tetrominoes, "sprites": synthetic.sprites}
PATCH, WIDTH, BLOCKS, CHANNELS = 4, 48, 5, 8
BATCH, ACROSS = 8, 3.0
VALIDATION, TEST, TRAINING = range(40), range(500, 700), 1000  # seeds of scenes
# Thresholding may use the nearest 4, 8 or 16 offsets, and takes what is best on validation scenes.
THRESHOLDS = list(itertools.product((4, 8, 16), (0.0, 1.0, 2.0, 3.0, 4.0)))


def around(x: Array) -> Array:
    """Each place with its eight neighbours, so that a matrix is a 3 × 3 convolution."""
    (h, w, _), padded = x.shape, jnp.pad(x, ((1, 1), (1, 1), (0, 0)))
    return jnp.concatenate([padded[v : v + h, u : u + w] for v, u in np.ndindex(3, 3)], 2)


class Encoder(eqx.Module):
    """A residual network on patches of 4 × 4 pixels. Its features are joined by the colours."""

    first: Array
    blocks: list[tuple[Array, Array]]
    last: Array

    def __init__(self, rng: np.random.Generator):
        def matrix(inputs: int, outputs: int, gain: float) -> Array:
            return jnp.asarray(rng.normal(0, gain / inputs**0.5, (inputs, outputs)))

        self.first = matrix(9 * 3 * PATCH**2, WIDTH, 2)
        self.blocks = [
            (matrix(9 * WIDTH, WIDTH, 1), matrix(WIDTH, WIDTH, 0.5)) for _ in range(BLOCKS)
        ]
        self.last = matrix(WIDTH, CHANNELS * PATCH**2, 0.2)

    def __call__(self, image: Array) -> Array:
        side, n = len(image), len(image) // PATCH
        x = around(image.reshape(n, PATCH, n, -1).swapaxes(1, 2).reshape(n, n, -1)) @ self.first
        for spread, mix in self.blocks:
            x += jax.nn.relu(around(jax.nn.standardize(x)) @ spread) @ mix
        x = (jax.nn.standardize(x) @ self.last).reshape(n, n, PATCH, -1).swapaxes(1, 2)
        return jnp.concatenate([x.reshape(side, side, -1), image], 2).transpose(2, 0, 1)


Model = tuple[Encoder, CLMLayer]


def draw(kind: str, seeds: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
    images, labels = zip(*map(KINDS[kind], seeds), strict=True)
    return np.stack(images), np.stack(labels)


def loss(model: Model, images: Array, labels: Array) -> Array:
    encoder, layer = model
    return jax.vmap(lambda x, y: layer.affinity_loss(encoder(x), y, ACROSS))(images, labels).mean()


@eqx.filter_jit
def step(
    optimiser: optax.GradientTransformation, model: Model, state: optax.OptState, *batch: Array
) -> tuple[Model, optax.OptState]:
    updates, state = optimiser.update(jax.grad(loss)(model, *batch), state, model)
    return optax.apply_updates(model, updates), state


@eqx.filter_jit
def by_qco(layer: CLMLayer, features: Array, labels: Array) -> CLMLayer:
    moments = qco.moments(jax.vmap(layer.example)(features, labels), PairConditions(ACROSS))
    return layer.with_coefficients(qco.solve(moments, ridge=1.0))


def mean_ari(group: Callable[[Array], Array], inputs: Array, labels: Array) -> Array:
    def score(scene: tuple[Array, Array]) -> Array:
        return metrics.adjusted_rand(scene[1], group(scene[0]), foreground=True)

    return jax.lax.map(score, (inputs, labels)).mean()


@jax.jit
def score_layer(layer: CLMLayer, features: Array, labels: Array) -> Array:
    return mean_ari(lambda x: layer(x).labels, features, labels)


@jax.jit
def score_threshold(
    layer: CLMLayer, features: Array, labels: Array, offsets: int, threshold: float
) -> Array:
    def components(x: Array) -> Array:
        f = layer.interaction(x)
        kept = (f.weights > threshold) & (jnp.arange(len(f.weights)) < offsets)[:, None, None]
        return clm.split(Stencil(kept, f.offsets), jnp.zeros(f.size, int)).reshape(x.shape[1:])

    return mean_ari(components, features, labels)


def score_colours(images: np.ndarray, labels: np.ndarray) -> Array:
    components = [measure.label(np.int32(image @ [1, 2, 4]), connectivity=1) for image in images]
    return mean_ari(lambda x: x, np.stack(components), labels)


def trial(kind: str, seed: int, steps: int, optimiser: optax.GradientTransformation) -> list[Array]:
    rng = np.random.default_rng(seed)
    model = Encoder(rng), CLMLayer(CHANNELS + 3)
    state = optimiser.init(model)
    for _ in range(steps):
        batch = draw(kind, rng.integers(TRAINING, 2**31, BATCH))
        model, state = step(optimiser, model, state, *batch)
    encoder, layer = model

    def encoded(seeds: Iterable[int]) -> tuple[Array, np.ndarray]:
        images, labels = draw(kind, seeds)
        return jax.vmap(encoder)(images), labels

    validation, test = encoded(VALIDATION), encoded(TEST)
    best = max(THRESHOLDS, key=lambda each: score_threshold(layer, *validation, *each))
    solved = by_qco(layer, *encoded(rng.integers(TRAINING, 2**31, len(TEST))))
    return [score_threshold(layer, *test, *best), *(score_layer(x, *test) for x in (layer, solved))]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
parser.add_argument("--seeds", type=int, default=5)
parser.add_argument("--steps", type=int, default=1500)
args = parser.parse_args()

rate = optax.warmup_cosine_decay_schedule(0, 8e-3, args.steps // 30, args.steps)
muon = optax.contrib.muon(rate, ns_steps=3, consistent_rms=0.2)
optimiser = optax.chain(optax.clip_by_global_norm(1.0), muon)
for kind in args.kinds:
    print(f"{kind}: components of equal colour {score_colours(*draw(kind, TEST)):.3f}")
    print("seed: thresholding, the layer, the layer with coefficients by QCO")
    scores = []
    for seed in range(args.seeds):
        scores.append(np.array(trial(kind, seed, args.steps, optimiser)))
        print(f"{seed}: {scores[-1].round(3)}", flush=True)
    print(f"mean {np.mean(scores, 0).round(3)}, deviation {np.std(scores, 0).round(3)}")
