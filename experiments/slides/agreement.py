"""How well the cells that are found in blocks agree with those of the whole image.

python experiments/slides/agreement.py simulated | DATA/dsb2018/train | IMAGE [--model cells]

`simulated` has nuclei, and rods that are longer than the blocks' overlap. Of a folder, 100 of the
images of 256 px are laid side by side.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

import jaxbind
from jaxbind.io import results, slides
from jaxbind.metrics import score_labels

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("source")
parser.add_argument("--model")
parser.add_argument("--moved", action="store_true", help="no blocks: drop the first row and column")
parser.add_argument("--out", type=Path, help="keep the results here")
options = parser.parse_args()
slides.LARGEST_PLANE = 0  # these images fit in memory, and are to go in blocks all the same


def simulated() -> np.ndarray:
    fields = [jaxbind.synthetic.tissue(seed, (600, 600), diameter=40)[0] for seed in range(5)]
    image = np.block([[np.rot90(fields[(y + x) % 5], y) for x in range(7)] for y in range(5)])
    lanes, rods = np.zeros((2, *image.shape), np.float32)
    for y in range(100, len(image), 300):
        lanes[y - 10 : y + 36, 2200:2900] = rods[y : y + 26, 2300:2800] = 1
    noise = np.random.default_rng(0).normal(0.1, 0.04, image.shape)
    return np.where(lanes, 0.8 * ndimage.gaussian_filter(rods, 2) + noise, image)


def mosaic(folder: Path) -> np.ndarray:
    images = (jaxbind.io.read_image(path).pixels for path in sorted(folder.glob("images/*")))
    alike = [image / image.max() for image in images if image.shape == (256, 256)]
    return np.block([alike[start : start + 10] for start in range(0, 100, 10)])


with tempfile.TemporaryDirectory() as folder:
    path, out = Path(options.source), options.out or folder
    if not path.is_file():
        image = mosaic(path) if path.is_dir() else simulated()
        tifffile.imwrite(path := Path(folder, "slide.tif"), np.float32(image), tile=(512, 512))
    whole = jaxbind.predict(path, options.model)
    print(f"whole: {whole.labels.max()} cells of {whole.diameter:.1f} px")
    if options.moved:
        moved = jaxbind.segment(tifffile.imread(path)[1:, 1:], options.model)
        print(f"AP50 {score_labels([(whole.labels[1:, 1:], moved)]).ap(0.5):.3f}")
        sys.exit()
    (outcome,) = jaxbind.segment_files(path, out, options.model, geojson=True, report=print)
    print(f"in blocks at {results.header_of(outcome.labels).record['diameter']} px")
    print(f"AP50 {score_labels([(whole.labels, tifffile.imread(outcome.labels))]).ap(0.5):.3f}")
