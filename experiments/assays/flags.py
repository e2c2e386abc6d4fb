"""Whether spoiled fields are flagged, and sound ones not, in a batch of real images.

python experiments/assays/flags.py DATA/nih3t3/images --out DIR

Copies of two fields are spoiled by a script in each of six ways, and join the folder's images.
"""

import argparse
import csv
from collections import Counter
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

import jaxbind


def defocused(image: np.ndarray, blur: float, rng: np.random.Generator) -> np.ndarray:
    """The optics blur the light, and not the camera's noise; so that is added again."""
    noise = 1.05 * np.median(np.abs(np.diff(image)))
    return ndimage.gaussian_filter(image, blur) + rng.normal(0, noise, image.shape)


def bubble(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A soft disc, of a quarter of the field's height across."""
    y, x = np.indices(image.shape) - rng.uniform(0.3, 0.7, (2, 1, 1)) * len(image)
    return ndimage.gaussian_filter(1.0 * (np.hypot(y, x) < len(image) / 8), 3)


def spoiled(image: np.ndarray, diameter: float, seed: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    dark, bright = np.percentile(image, [10, 98])
    disc = bubble(image, rng)
    return {
        "defocused-twentieth": defocused(image, diameter / 20, rng),
        "defocused-eighth": defocused(image, diameter / 8, rng),
        "saturated": np.minimum(dark + 2 * (image - dark) * (255 - dark) / (bright - dark), 255),
        "dim": dark + (image - dark) / 10 + rng.normal(0, 0.5, image.shape),
        "bright-bubble": image + disc * (bright - image + rng.normal(0, 2, image.shape)),
        "faint-bubble": image + disc * (bright - dark) / 3,
    }


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("images", type=Path, help="a folder of 8-bit images of nuclei")
parser.add_argument("--out", type=Path, required=True)
options = parser.parse_args()

(folder := options.out / "spoiled").mkdir(parents=True, exist_ok=True)
for seed, path in enumerate(sorted(options.images.iterdir())[:2]):
    image = jaxbind.io.read_image(path).pixels.astype(float)
    diameter = 2 * np.sqrt(
        np.median(jaxbind.measure(image, jaxbind.segment(image))["area_px"]) / np.pi
    )
    for fault, pixels in spoiled(image, diameter, seed).items():
        tifffile.imwrite(
            folder / f"{fault}_{seed}.tif", pixels.round().clip(0, 255).astype("uint8")
        )
jaxbind.segment_files([options.images, folder], options.out / "results")

with (options.out / "results" / "counts.csv").open(encoding="utf-8-sig") as file:
    rows = list(csv.DictReader(file))
sound = [row for row in rows if Path(row["image"]).parent.name != folder.name]
for row in rows[len(sound) :]:
    print(f"{Path(row['image']).stem:24} {row['flags'] or '-'}")
print(f"the {len(sound)} untouched fields:", dict(Counter(row["flags"] or "-" for row in sound)))
