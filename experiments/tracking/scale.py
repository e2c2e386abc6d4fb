"""Time and memory of `jaxbind track` on long movies of 1,000 cells: python scale.py [FRAMES...]

A simulated movie is played forward and back, so cells also merge, which is the harder case.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

from jaxbind import synthetic


def run(movie: np.ndarray, frames: int, folder: Path) -> str:
    there_and_back = [*movie, *movie[-2:0:-1]]
    tifffile.imwrite(
        folder / "movie.tif",
        (there_and_back[time % len(there_and_back)] for time in range(frames)),
        shape=(frames, *movie.shape[1:]),
        dtype=movie.dtype,
        compression="zlib",
        metadata={"axes": "TYX"},
    )
    arguments = "track", folder / "movie.tif", "--out", folder / "out"
    command = sys.executable, "-m", "jaxbind", *arguments
    _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
    assert status == 0
    return f"{usage.ru_utime + usage.ru_stime:.1f} s of CPU, {usage.ru_maxrss / 1024:.0f} MB"


if __name__ == "__main__":
    movie = synthetic.time_lapse(16, "nuclei", 20, (1024, 1024)).labels.astype(np.uint16)
    cells = np.mean([len(np.unique(frame)) - 1 for frame in movie])
    for frames in map(int, sys.argv[1:] or (250, 1000)):
        with tempfile.TemporaryDirectory() as folder:
            print(f"{frames} frames of {cells:.0f} cells: {run(movie, frames, Path(folder))}")
