"""Every learner with its defaults, from zero coefficients, on synthetic point clouds."""

import argparse
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxbind import clm, metrics
from jaxbind.interactions import Matrices
from jaxbind.learning import Example, PairConditions, Report, fit

POINTS, TRAINING, HELD_OUT, LAYERS = 60, 8, 40, 6
WIDTHS = 0.5, 2.0, 8.0
METHODS = "qco", "reweighted", "margin", "unrolled", "implicit"

Cloud = tuple[np.ndarray, np.ndarray]  # points, and their groups from 0


def blobs(rng: np.random.Generator) -> Cloud:
    """Two to five round clusters of unequal size, some of which nearly touch."""
    count = rng.integers(2, 6)
    labels = rng.choice(count, POINTS, p=rng.dirichlet(np.full(count, 6.0)))
    sites = 2.4 * np.indices((3, 3)).reshape(2, -1).T
    centres = rng.permutation(sites)[:count] + rng.normal(0, 0.35, (count, 2))
    return centres[labels] + rng.normal(0, 0.55, (POINTS, 2)), labels


def waves(rng: np.random.Generator) -> Cloud:
    """Three long wavy lines, one above the other."""
    labels, along = np.arange(POINTS) % 3, np.linspace(0, 8, POINTS)
    height = 1.5 * labels + 0.35 * np.sin(along + rng.uniform(0, 2 * np.pi, 3)[labels])
    return np.stack([along, height], 1) + rng.normal(0, 0.2, (POINTS, 2)), labels


KINDS = {"blobs": (blobs, np.inf), "waves": (waves, 2.0)}  # with the reach of the interaction


@jax.jit
@jax.vmap
def examples(points: jax.Array, labels: jax.Array, reach: jax.Array) -> Example:
    squares = (points[:, None] - points[None]) ** 2
    apart = squares.sum(2)
    terms = [jnp.ones_like(apart), *(jnp.exp(-apart / width) for width in WIDTHS)]
    terms += [jnp.exp(-squares[..., axis]) for axis in range(2)]
    return Example(Matrices(terms, apart < reach**2), labels)


def draw(kind: str, rng: np.random.Generator, count: int) -> Example:
    make, reach = KINDS[kind]
    points, labels = zip(*(make(rng) for _ in range(count)), strict=True)
    return examples(np.array(points), np.array(labels), np.full(count, reach))


@eqx.filter_jit
def learn(training: Example, method: str, key: jax.Array) -> tuple[jax.Array, Report]:
    cold = jnp.zeros(training.basis.count)
    return fit(training, PairConditions(), method, start=cold, key=key, report=True)


@jax.jit
def score(coefficients: jax.Array, held_out: Example, key: jax.Array) -> jax.Array:
    """Pooled AP at an IoU of 0.75, of the groups that the CLM and the merge find."""

    def count(example: Example) -> jax.Array:
        f = example.basis.interaction(coefficients)
        groups = clm.merge(f, clm.solve(f, LAYERS, key).labels)
        return metrics.count_matches(example.labels + 1, groups.labels + 1)

    return metrics.average_precision(jax.lax.map(count, held_out), 0.75)


def trial(kind: str, method: str, seed: int) -> tuple[float, float, float]:
    """The score, the CPU seconds to learn, and the share of runs that found no fixed point."""
    rng, key = np.random.default_rng(seed), jax.random.key(seed)
    training, held_out = draw(kind, rng, TRAINING), draw(kind, rng, HELD_OUT)
    start = time.process_time()
    coefficients, report = jax.block_until_ready(learn(training, method, key))
    seconds = time.process_time() - start
    return float(score(coefficients, held_out, key)), seconds, float(np.mean(report.unsettled))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, nargs="+", default=range(5), help="two or more")
args = parser.parse_args()

print("| Cloud | Learner | AP75 | Less QCO's, 95% interval | CPU seconds | Unsettled |")
for kind in KINDS:
    scores = {}
    for method in METHODS:
        trials = [trial(kind, method, seed) for seed in args.seeds]
        scores[method], seconds, unsettled = np.transpose(trials)
        gains = scores[method] - scores["qco"]
        spread = stats.t.ppf(0.975, len(gains) - 1) * stats.sem(gains)
        figures = f"{scores[method].mean():.3f} | {gains.mean():+.3f} ± {spread:.3f}"
        costs = f"{np.median(seconds):.2g} | {unsettled.mean():.1%}"  # the median skips compiling
        print(f"| {kind} | {method} | {figures} | {costs} |", flush=True)
