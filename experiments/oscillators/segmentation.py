"""The paper's setting on 200 fresh scenes: baselines, constants, ablations, a cue, and speed."""

import argparse
import dataclasses
import itertools
import time
from collections.abc import Callable

import constants_search
import jax
import jax.numpy as jnp
import numpy as np
import scenes
from skimage import measure
from sklearn.cluster import KMeans

from jaxbind import clm, drawings, oscillator
from jaxbind.interactions import Matrices
from jaxbind.learning import Example, PairConditions, fit

PARTS = "search", "accuracy", "ablation", "cue", "speed"
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
args = parser.parse_args()
table, tuned = oscillator.Constants(), drawings.SEARCHED
key, keys = jax.random.key(0), jax.random.split(jax.random.key(1), 200)
paper = drawings.Published.learn(scenes.draw(scenes.LEARNING, 10_000, objects=1)[:, 0], key)


@jax.jit
def encoded(objects: jax.Array) -> tuple[oscillator.Network, jax.Array, jax.Array]:
    """The neurons with input, their features, and which objects gave rise to each."""
    each = jax.vmap(paper.encode)(objects)
    network, which = oscillator.focus(paper.network, each.max(0), len(objects))
    return network, which, jnp.take_along_axis(each, which[None], 2).reshape(len(objects), -1)


@jax.jit
def by_time(network: oscillator.Network, key: jax.Array, c: oscillator.Constants) -> jax.Array:
    activity = oscillator.run(network, 1.0 * network.present, key, constants=c).activity
    return oscillator.factorise(activity[100:].reshape(200, -1), network.present.shape[1])[1]


def basis(network: oscillator.Network) -> Matrices:
    w, area = network.to_dense(), jnp.arange(network.present.size) // network.present.shape[1]
    w, two = (w + w.T) / 2, w @ w.T
    terms = [jnp.ones_like(w), w, 1.0 * (w > 0), jnp.tanh(two), 1.0 * (area[:, None] == area[None])]
    return Matrices(terms, ~jnp.eye(len(w), dtype=bool))


@jax.jit
def by_layers(network: oscillator.Network, key: jax.Array, coefficients: jax.Array) -> jax.Array:
    f, solver = basis(network).interaction(coefficients), clm.Projected(steps=60)
    layers = network.present.shape[1]
    return clm.solve(
        f, layers, key, strengths=1.0 * network.present.ravel(), solver=solver
    ).activity.T


def spectral(network: oscillator.Network) -> np.ndarray:
    w, count = np.asarray(network.to_dense()), network.present.shape[1]
    linked = w.sum(1) > 0
    scale = w[linked].sum(1) ** -0.5
    points = np.linalg.eigh(w[linked][:, linked] * scale * scale[:, None])[1][:, -count:]
    shares = np.zeros((len(w), count))
    points /= np.linalg.norm(points, axis=1, keepdims=True) + 1e-9
    shares[linked] = np.eye(count)[KMeans(count, n_init=2, random_state=0).fit_predict(points)]
    return shares.T


def milliseconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(11):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return 1000 * float(np.median(times))


def score(tests: np.ndarray, which: jax.Array, shares: jax.Array) -> float:
    shares = jnp.asarray(shares).reshape(len(tests), -1, *which.shape[1:])
    return scenes.accuracy(tests, np.asarray(jax.vmap(paper.labels)(shares, which)))


def unshared(own: jax.Array) -> np.ndarray:
    return np.asarray(own * (own.sum(1, keepdims=True) == 1))


oscillate = jax.vmap(by_time, (0, 0, None))
tuning, _, tuning_own = jax.lax.map(encoded, scenes.draw(scenes.TUNING, 200))
labels = np.where(unshared(tuning_own).any(1), tuning_own.argmax(1), -1)
learned = fit(jax.vmap(lambda n, x: Example(basis(n), x))(tuning, labels), PairConditions())
pairs = scenes.draw(scenes.TEST, 200)
networks, which, own = jax.lax.map(encoded, pairs)


def read_right(c: oscillator.Constants, scene: tuple, key: jax.Array) -> jax.Array:
    """The share of neurons that NMF gives to the right object, under the best matching."""
    network, members = scene
    parts = by_time(network, key, c) ** 2
    overlap = members @ (parts / (parts.sum(0) + 1e-20)).T
    objects = np.arange(len(members))
    matchings = np.array(list(itertools.permutations(objects)))
    return jnp.nan_to_num(overlap[objects, matchings].sum(1).max() / members.sum())


def search() -> None:
    """On scenes of two objects, as for `drawings.SEARCHED`."""
    stack = jax.device_get(tuning), unshared(tuning_own)
    found = constants_search.search(read_right, [stack])
    print(jax.tree.map(lambda value: round(float(value), 3), found))


def accuracy() -> None:
    for objects, tests in ((2, pairs), (3, scenes.draw(scenes.TEST, 200, objects=3))):
        networks, which, _ = jax.device_get(jax.lax.map(encoded, tests))
        singly = [jax.tree.map(lambda x, n=n: x[n], networks) for n in range(200)]
        results = {
            "chance": scenes.accuracy(
                tests, np.random.default_rng(0).integers(objects, size=(200, 30, 30))
            ),
            "connected components": scenes.accuracy(
                tests, [measure.label(x.max(0) > 0.5) for x in tests]
            ),
            "spectral clustering": score(tests, which, np.stack([spectral(one) for one in singly])),
            "oscillators, Table 1": score(tests, which, oscillate(networks, keys, table)),
            "oscillators, searched constants": score(
                tests, which, oscillate(networks, keys, tuned)
            ),
            "CLM": score(tests, which, jax.vmap(by_layers, (0, 0, None))(networks, keys, learned)),
        }
        print(
            f"{objects} objects:",
            *(f"{name} {value:.3f};" for name, value in results.items()),
            flush=True,
        )


def ablation() -> None:
    for field in dataclasses.fields(table):
        if field.name != "delta":  # a divisor
            without = [dataclasses.replace(c, **{field.name: 0.0}) for c in (table, tuned)]
            figures = (
                score(pairs, which, np.nan_to_num(oscillate(networks, keys, c))) for c in without
            )
            print("| {} = 0 | {:.2f} | {:.2f} |".format(field.name, *figures), flush=True)


def cue() -> None:
    """How often the first object is the more active. With a third cued, the rest count."""
    alone = unshared(own)
    third = alone[:, 0] * (np.cumsum(alone[:, 0], 1) <= alone[:, 0].sum(1, keepdims=True) / 3)
    for name, cued, watched in (
        ("no cue", 0 * third, alone),
        ("a cue of 0.3", 0.3 * alone[:, 0], alone),
        ("a cue of 1", alone[:, 0], alone),
        ("a cue of 1 for a third", third, alone * (1 - third[:, None])),
    ):
        run = jax.vmap(lambda n, k, q: oscillator.run(n, 1.0 * n.present, k, cue=q))
        x = run(networks, keys, cued.reshape(which.shape)).activity[:, 100:].mean(1)
        means = np.einsum("sn,son->so", x.reshape(200, -1), watched) / watched.sum(2)
        print(f"{name}: {np.mean(means[:, 0] > means[:, 1]):.2f}")


def speed() -> None:
    one, inputs = jax.tree.map(lambda x: x[0], networks), jax.vmap(paper.encode)(pairs[0]).max(0)
    for name, work in {
        "300 steps, all 1,575 neurons": lambda: oscillator.run(paper.network, inputs, key),
        "300 steps, neurons with input": lambda: oscillator.run(one, 1.0 * one.present, key),
        "the same with the read-out": lambda: by_time(one, key, table),
        "from images to labels": lambda: paper.segment(pairs[0], key),
        "CLM": lambda: by_layers(one, key, learned),
        "mixed pixels, all scales": lambda: drawings.segment(pairs[0].max(0)),
    }.items():
        print(f"{name}: {milliseconds(work):.1f} ms")


for part in args.only:
    globals()[part]()
