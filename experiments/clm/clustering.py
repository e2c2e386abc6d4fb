"""The CLM and the merge as a solver of correlation clustering, beside bioimage-cpp's solvers.

The energy is the summed weight of the links that are cut. Times are CPU seconds, without compiling
and without building each solver's graph. Run it on one core: `taskset -c 0 python ...`.
"""

import argparse
import functools
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from bioimage_cpp.graph import UndirectedGraph, multicut, mutex_watershed
from scipy.spatial import KDTree

import jaxbind
from jaxbind import cells, clm
from jaxbind.interactions import Sparse

Solvers = dict[str, Callable[[], np.ndarray]]
LAYERS, STEPS, NEIGHBOURS, GROUP_SIZE = 6, 30, 16, 100


class Problem(NamedTuple):
    ends: np.ndarray  # (2, links), each pair once and in order
    weights: np.ndarray
    size: int

    def energy(self, labels: np.ndarray) -> float:
        first, second = labels[self.ends]
        return float(self.weights[first != second].sum(dtype=float))


def peers(problem: Problem) -> Solvers:
    ends, weights = problem.ends.T.astype(np.uint64), problem.weights.astype(float)
    whole = UndirectedGraph.from_unique_edges(problem.size, ends)
    attracts = weights > 0
    attracting = UndirectedGraph.from_unique_edges(problem.size, ends[attracts])
    mutex = attracting, weights[attracts], ends[~attracts], -weights[~attracts]

    def solving(solver: multicut.MulticutSolver) -> Callable[[], np.ndarray]:
        return functools.partial(solver.optimize, multicut.MulticutObjective(whole, weights))

    return {
        "Mutex watershed": lambda: mutex_watershed.mutex_watershed_clustering(*mutex),
        "Greedy additive contraction": solving(multicut.GreedyAdditiveMulticut()),
        "The same, then Kernighan–Lin": solving(multicut.KernighanLinMulticut()),
    }


def planted(seed: int, size: int) -> tuple[Problem, Solvers]:
    """Points of a square, linked to their nearest: by 1 within a Voronoi cell and −1 across two,
    plus noise of that size."""
    rng = np.random.default_rng(seed)
    points = rng.random((size, 2))
    truth = KDTree(points[: size // GROUP_SIZE]).query(points)[1]
    nearest = KDTree(points).query(points, NEIGHBOURS + 1)[1][:, 1:]
    ends = np.unique(np.sort([np.arange(size).repeat(NEIGHBOURS), nearest.ravel()], 0), axis=1)
    weights = rng.normal(np.where(truth[ends[0]] == truth[ends[1]], 1, -1)).astype(np.float32)
    f = Sparse(ends, weights, size)

    def ours(runs: int) -> np.ndarray:
        """Where two touching groups end in one layer, a further run within them parts them."""
        groups = np.zeros(size, int)
        for _ in range(runs):
            within = Sparse(ends, weights * (groups[ends[0]] == groups[ends[1]]), size)
            annealing = clm.Annealing(start=0.4, share=0.85, scale=within.magnitude())
            solver = clm.Projected(STEPS, annealing, momentum=0.9)
            layers = clm.solve(within, LAYERS, jax.random.key(0), solver=solver).labels
            groups = np.asarray(clm.split(f, groups * LAYERS + np.asarray(layers)))
        return np.asarray(clm.merge(f, groups).labels)

    solvers = {f"CLM × {runs}, then the merge": functools.partial(ours, runs) for runs in (1, 2)}
    return Problem(ends, weights, size), solvers


def on_pixels(graph: cells.AffinityGraph) -> tuple[Problem, Solvers]:
    """The foreground of one tile, and the grouping that `segment` gives it."""
    number = np.zeros(graph.components.shape, int)
    number.flat[graph.pixels] = np.arange(len(graph.pixels))
    offset, first = np.nonzero(graph.weights)
    low, high = np.sort([first, graph.neighbours(number)[offset, first]], 0)
    size = len(graph.pixels)
    pairs, pair = np.unique(low * size + high, return_inverse=True)  # two rings can share an offset
    weights = np.bincount(pair, graph.weights[offset, first])
    problem = Problem(np.stack(np.divmod(pairs, size)), weights, size)
    return problem, {"CLM, then the merge": lambda: cells.partition(graph).ravel()[graph.pixels]}


def nuclei(paths: list[Path]) -> Iterator[tuple[Problem, Solvers]]:
    graphs = []

    def keep(graph: cells.AffinityGraph) -> np.ndarray:
        graphs.append(graph)
        return graph.components

    for path in paths:
        jaxbind.segment(path, partition=keep)
    return (on_pixels(graph) for graph in graphs if graph.weights.any())


def report(name: str, problems: Iterator[tuple[Problem, Solvers]]) -> None:
    totals = defaultdict(lambda: np.zeros(2))
    for problem, ours in problems:
        for solve in ours.values():
            solve()  # compiles
        for solver, solve in (peers(problem) | ours).items():
            start = time.process_time()
            labels = solve()
            seconds = time.process_time() - start
            totals[solver] += problem.energy(labels), seconds
    for solver, (energy, seconds) in totals.items():
        print(f"| {name} | {solver} | {energy:,.0f} | {seconds:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=Path, help="a folder of TIFFs of fluorescent nuclei")
    parser.add_argument("--count", type=int, default=4, help="of these images")
    parser.add_argument("--nodes", type=int, default=30_000, help="of the synthetic graph")
    args = parser.parse_args()

    print("| Problem | Solver | Energy | CPU seconds |")
    report("Synthetic graph", iter([planted(0, args.nodes)]))
    if args.images:
        report("Nuclei", nuclei(sorted(args.images.glob("*.tif"))[: args.count]))
