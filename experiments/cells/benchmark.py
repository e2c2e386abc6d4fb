"""Speed and memory. Compare figures within one run only. Needs the `benchmark` extra."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import chain, pairwise
from pathlib import Path

import baselines
import datasets
import jax
import jax.numpy as jnp
import numba
import numpy as np
import tifffile
from skimage import data

import jaxbind
from jaxbind import clm
from jaxbind.interactions import Angular, Dense, Stencil, WithGround
from jaxbind.learning import Example, PaperConditions, fit, stack
from jaxbind.tasks.cells.affinity import angular
from jaxbind.tasks.cells.affinity.graph import OFFSETS

PARTS = "folder", "start", "solver", "large", "volumes", "learning", "annotating", "pictures"
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="dsb2018/test")
parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
parser.add_argument("--against", type=Path, help="another checkout, to time on the folder too")
args = parser.parse_args()
args.data = args.data.resolve()
scratch = tempfile.TemporaryDirectory()
work = Path(scratch.name)
# A child inherits the peak memory of the process that it is forked from, so a small one starts it.
LAUNCHER = (
    "import resource, subprocess, sys, time; start = time.perf_counter(); "
    "subprocess.run(sys.argv[1:], check=True, capture_output=True); "
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def command(name: str, *words: object, checkout: Path | None = None) -> float:
    """Time a whole `jaxbind` process. The compile cache starts empty, and is kept between calls."""
    line = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "jaxbind", *map(str, words)]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(work / "cache")}
    environment["PYTHONPYCACHEPREFIX"] = str(work / "bytecode")  # as after an installation
    for setting in "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "PYTHONDONTWRITEBYTECODE":
        environment.pop(setting, None)
    printed = subprocess.check_output(line, env=environment, cwd=checkout)
    seconds, kilobytes = map(float, printed.split())
    compiled = len(list(work.glob("cache/*-cache")))
    print(
        f"{name}: {seconds:.2f} s, {kilobytes / 2**20:.2f} GB, {compiled} cached",
        flush=True,
    )
    return seconds


def timed(function: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return min(times)


def stardist_network() -> Callable:
    """StarDist 2D's U-Net as published for DSB 2018, with 32 rays on a grid of 2."""
    import torch
    from torch import nn

    def convolutions(*widths: int) -> nn.Module:
        layers = [(nn.Conv2d(*pair, 3, padding=1), nn.ReLU()) for pair in pairwise(widths)]
        return nn.Sequential(*chain(*layers)).to(memory_format=torch.channels_last)

    stem, middle = convolutions(1, 32, 32), convolutions(128, 256, 128)
    down = [convolutions(*widths) for widths in ((32, 32, 32), (32, 64, 64), (64, 128, 128))]
    up = [convolutions(*widths) for widths in ((256, 128, 64), (128, 64, 32), (64, 32, 32))]
    head = nn.Sequential(convolutions(32, 128), nn.Conv2d(128, 1 + 32, 1))

    def network(image: torch.Tensor) -> torch.Tensor:
        x, skips = nn.functional.max_pool2d(stem(image), 2), []
        for level in down:
            skips.append(level(x))
            x = nn.functional.max_pool2d(skips[-1], 2)
        x = middle(x)
        for level in up:
            x = level(torch.cat([nn.functional.interpolate(x, scale_factor=2), skips.pop()], 1))
        return head(x)

    return network


def peers(shapes: list[tuple[int, ...]], ours: float) -> None:
    """One forward pass an image, with random weights."""
    import torch
    from cellpose.resnet_torch import CPnet

    # Channels last is faster here than either PyTorch's default or Cellpose's MKL-DNN mode.
    cellpose = CPnet([2, 32, 64, 128, 256], 3, 3, mkldnn=False).eval()
    cellpose = cellpose.to(memory_format=torch.channels_last)
    for name, network, channels in ("StarDist", stardist_network(), 1), ("Cellpose 3", cellpose, 2):
        padded = ([size + -size % 16 for size in shape] for shape in shapes)
        inputs = [torch.rand(1, *shape, channels).permute(0, 3, 1, 2) for shape in padded]
        with torch.inference_mode():
            network(inputs[0])
            theirs = timed(lambda f=network, inputs=inputs: [len(f(image)) for image in inputs])
        print(f"{name}'s network alone: {theirs:.1f} s, {theirs / ours:.2f} × ours", flush=True)


def folder() -> None:
    segment = "segment", args.data / "images", "--out", work / "out"
    command("the folder, empty cache", *segment)
    runs = [partial(command, "the folder, filled cache", *segment)]
    if args.against:
        runs.append(partial(command, "the other checkout", *segment, checkout=args.against))
        runs[-1]()  # fills its cache
    ours, *others = np.median([[run() for run in runs] for _ in range(5)], 0)  # in turns
    print(f"the folder, median: {ours:.1f} s")
    for other in others:
        print(f"the other checkout, median: {other:.1f} s; ours takes {ours / other:.2f} of that")
    labelled = datasets.read(args.data)
    peers([image.shape for image, _ in labelled], ours)
    sized = [(image, datasets.diameter(mask)) for image, mask in labelled]
    print(f"Otsu + watershed: {timed(lambda: [baselines.threshold(*x) for x in sized], 2):.1f} s")

    def segmented(partition: Callable) -> list[np.ndarray]:
        return [jaxbind.segment(x, diameter=size, partition=partition) for x, size in sized]

    for name, partition in (
        ("CLM", jaxbind.cells.partition),
        ("mutex watershed", baselines.mutex_watershed),
    ):
        print(
            f"given the sizes, {name}: {timed(partial(segmented, partition), 2):.1f} s", flush=True
        )


def start() -> None:
    tifffile.imwrite(work / "one.tif", jaxbind.synthetic.tissue(0, (512, 512), diameter=25)[0])
    for _ in range(3):
        command("--help", "--help")
        command("one 512² image", "segment", work / "one.tif", "--out", work / "out")


@numba.njit(fastmath=True)
def asynchronous(
    f: np.ndarray, ground: float, x: np.ndarray, coupling: float, inhibitions: np.ndarray
) -> None:
    """The slides' update, in place, on x shaped (layers, features); a sweep for each inhibition."""
    layers, n = x.shape
    for inhibition in inhibitions:
        for _ in range(n * layers):
            r, layer = np.random.randint(n), np.random.randint(layers)
            own, itself = x[layer, r], f[r, r] if layer else ground
            lateral = np.dot(f[r], x[layer]) - itself * own if layer else 0.0
            drive = coupling * (1 - x[:, r].sum() + own) + lateral
            x[layer, r] = max(0.0, drive / (coupling - itself + inhibition))


def ring_patch(seed: int) -> tuple[np.ndarray, np.ndarray]:
    return jaxbind.synthetic.tissue(seed, (40, 40), stain="ring", diameter=12, density=0.6)


def solver() -> None:
    """Both solvers get the paper's learned interaction as a matrix, its top eigenvalue, and the
    same annealing. Energies are means over five starts."""
    training = map(list, zip(ring_patch(0), ring_patch(1), strict=True))
    c = jaxbind.learn(*training, basis="angular", diameter=12).pair_coefficients
    basis = Angular(jnp.asarray(angular.edges(ring_patch(2)[0])[..., 0]), angular.REACH)
    f = np.array(basis.interaction(c).apply(jnp.eye(1600, 1601, 1))[:, 1:])
    interaction, rng = WithGround(Dense(f), c[1]), np.random.default_rng(0)
    coupling, top = 1.1 * np.maximum(f, 0).sum(1).max(), np.linalg.eigvalsh(f)[-1]
    annealing = clm.Annealing(start=0.5, scale=top)

    def ours(steps: int) -> np.ndarray:
        fast = clm.Projected(steps=steps, momentum=0.9, annealing=annealing)
        return clm.solve(interaction, 21, jax.random.key(rng.integers(99)), solver=fast).labels

    def theirs(sweeps: int) -> np.ndarray:
        x = np.float32(rng.uniform(0.8, 1.2, (21, 1600)) / 21)
        schedule = top * np.asarray(annealing(np.arange(sweeps) / sweeps))
        asynchronous(f, float(c[1]), x, coupling, schedule)
        return x.argmax(0)

    for name, solve, lengths in (
        ("Projected", ours, (30, 40, 60, 120)),
        ("Numba", theirs, (25, 50, 100, 200)),
    ):
        for length in lengths:
            ends = [jax.nn.one_hot(solve(length), 21) for _ in range(5)]
            energy = np.mean([clm.energy(interaction, x) for x in ends])
            seconds = timed(partial(solve, length), 2)
            print(f"{name}, {length} steps: {seconds:.3f} s to energy {energy:.0f}", flush=True)
    stencil_rate(rng)


def stencil_rate(rng: np.random.Generator) -> None:
    stencil, x = (
        Stencil(rng.random((20, 256, 256)), OFFSETS),
        jnp.ones((256**2, 8)),
    )
    apply, product, matrix = jax.jit(Stencil.apply), jax.jit(jnp.matmul), jnp.ones((2000, 2000))
    rates = (
        40 * x.size / timed(lambda: apply(stencil, x), 20),
        2000**3 / timed(lambda: product(matrix, matrix), 4),
    )
    print(f"stencil: {rates[0] / 1e9:.1f} G multiply-adds/s, {rates[0] / rates[1]:.0%} of matmul")


def large() -> None:
    image, mask = jaxbind.synthetic.tissue(0, (1250, 1250), diameter=40, density=0.2)
    for side in (2500, 2500, 5000, 10_000):
        tifffile.imwrite(
            work / "large.tif", np.tile(np.uint16(1000 * image.clip(0)), (side // 1250,) * 2)
        )
        command(f"{side}² px", "segment", work / "large.tif", "--out", work / "out")


def volumes() -> None:
    stack = jaxbind.synthetic.volume(0, (50, 256, 256), z_step=2, diameter=36, density=0.2)[0]
    for copies in (1, 1, 1), (1, 1, 1), (2, 2, 2), (2, 4, 4):
        tiled = np.tile(np.uint16(1000 * stack.clip(0)), copies)
        tifffile.imwrite(work / "volume.tif", tiled)
        words = "segment", work / "volume.tif", "--3d", "--z-step", 2, "--out", work / "out"
        command(" × ".join(map(str, tiled.shape)), *words)


def learning() -> None:
    patches = [ring_patch(0), ring_patch(1)]
    bases = [
        Angular(jnp.asarray(angular.edges(image)[..., 0]), angular.REACH) for image, _ in patches
    ]
    examples = stack(
        [Example(b, mask.ravel(), ground=True) for b, (_, mask) in zip(bases, patches, strict=True)]
    )
    print(f"QCO on two patches: {timed(lambda: fit(examples, PaperConditions(21)), 5):.3f} s")
    image, mask = jaxbind.synthetic.tissue(0, (256, 256))
    for count in (2, 2, 32):
        for kind, pixels in (("images", image), ("masks", mask)):
            (work / kind).mkdir(exist_ok=True)
            for number in range(count):
                tifffile.imwrite(work / f"{kind}/{number}.tif", pixels)
        command(
            f"learning from {count} images",
            "learn",
            work / "images",
            work / "masks",
            *("--out", work / "m", "--refine", 0),
        )


def annotating() -> None:
    """An update after each of ten corrections, when twenty cells are drawn already."""
    for diameter in 45, 30, 20:
        image, mask = jaxbind.synthetic.tissue(3, (512, 512), diameter=diameter)
        annotator, times = jaxbind.Annotator(image, auto=False), []
        large = np.flatnonzero(np.bincount(mask.ravel())[1:] > 100) + 1
        for cell in np.random.default_rng(0).permutation(large)[:30]:
            annotator.draw(mask == cell)
            times.append(timed(annotator.update))
        print(f"an update of 512² with {mask.max()} cells: {np.median(times[20:]):.2f} s")


def pictures() -> None:
    mosaic, photograph = jaxbind.synthetic.mosaic(0, (512, 512))[0], data.coffee()[:321, :481]
    for name, segment in (
        ("textures, 512²", lambda: jaxbind.textures.segment(mosaic)),
        ("contours, 481 × 321", lambda: jaxbind.contours.segment(photograph)),
    ):
        print(f"{name}: first {timed(segment):.1f} s, warm {timed(segment, 5):.2f} s", flush=True)


for part in args.only:
    globals()[part]()
