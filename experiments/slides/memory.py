"""Peak memory and CPU time of `jaxbind segment` on a simulated slide: a tiled TIFF of 16 bits.

python experiments/slides/memory.py SIDE [--tissue PX] [--planes N]

Cells fill a square of `--tissue` pixels a side, and the rest is the camera's noise.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

import numpy as np
import tifffile

import jaxbind

TILE, DIAMETER = 512, 40

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("side", type=int)
parser.add_argument("--tissue", type=int, default=6144)
parser.add_argument("--planes", type=int, help="a volume, for --3d")
options = parser.parse_args()


def packed(light: np.ndarray) -> bytes:
    return zlib.compress((100 + 200 * light).clip(0).astype("<u2").tobytes())


def write_slide(path: Path) -> None:
    if options.planes:
        volume, _ = jaxbind.synthetic.volume(0, (32, 128, 128), diameter=DIAMETER, density=0.15)
        cells = [packed(np.pad(plane, (0, TILE - 128), "symmetric")) for plane in volume]
        cells += cells[::-1]
    else:
        fields = (jaxbind.synthetic.tissue(i, (TILE, TILE), diameter=DIAMETER) for i in range(5))
        cells = [packed(image) for image, _ in fields]
    glass = packed(np.random.default_rng(0).normal(0.08, 0.01, (TILE, TILE)))
    count = -(-options.side // TILE)

    def tile(z: int, y: int, x: int) -> bytes:
        own = cells[(z if options.planes else 2 * y + x) % len(cells)]
        return own if max(y, x) * TILE < options.tissue else glass

    tiles = itertools.starmap(tile, np.ndindex(options.planes or 1, count, count))
    shape = *([options.planes] if options.planes else []), options.side, options.side
    form = {"shape": shape, "dtype": "u2", "tile": (TILE, TILE)}
    tifffile.imwrite(path, tiles, **form, compression="zlib", bigtiff=True)


with tempfile.TemporaryDirectory() as folder:
    write_slide(slide := Path(folder, "slide.tif"))
    command = [sys.executable, "-m", "jaxbind", "segment", slide, "--out", Path(folder, "out")]
    command += ["--3d", "--z-step", "2"] * bool(options.planes)
    _, _, usage = os.wait4(subprocess.Popen(command).pid, 0)
print(f"{usage.ru_maxrss * 1024 / 1e9:.2f} GB, {usage.ru_utime + usage.ru_stime:.0f} s of CPU")
