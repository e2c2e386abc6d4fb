"""What the generalist learns from: open data and simulated scenes, and how much of each."""

import functools
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from jaxbind import synthetic
from jaxbind.tasks.cells.planes.brightness import from_median
from jaxbind.tasks.cells.planes.scaling import median_diameter
from jaxbind.tasks.cells.training import staining
from jaxbind.tasks.cells.training.crops import Source, Stain, pick

# The share of the crops that each real set gives; the rest is simulated.
REAL = {
    "dsb2018/train": 0.13,
    "dsb2018/histology": 0.09,
    "dsb2018/brightfield": 0.01,
    "usiigaci/train": 0.12,
    "embryos/train": 0.045,
}
# Each look's share of the scenes, and within it the odds of each of `synthetic.FORMS`.
SIMULATED = {
    "nuclei": (0.05, (6, 2, 1, 0.5, 0)),
    "membrane": (0.23, (4.5, 4.5, 0.3, 0.3, 0.4)),
    "cytoplasm": (0.2, (2.5, 2, 0.8, 1.2, 3.5)),
    "neuropil": (0.07, (1, 0, 0, 0, 0)),
    "phase": (0.15, (2, 1, 3, 1.5, 2.5)),
    "dic": (0.06, (3, 1.5, 1, 1.5, 3)),
    "brightfield": (0.15, (3.5, 1, 1, 1.5, 3)),
    "section": (0.09, (9, 0.3, 0, 0.7, 0)),
}
_FIELD = 8.5  # diameters across a scene
LIVE = 300  # scenes in use at a time; every second step one is replaced


def _read(path: Path) -> np.ndarray:
    return tifffile.imread(path) if path.suffix == ".tif" else np.asarray(Image.open(path))


def _sections(image: np.ndarray, mask: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Planes and side views, two pixels thick, as `--3d` shows them to the network. The embryos'
    nuclei are round from the side with about one pixel to a plane."""
    sections = []
    for axis, step in enumerate((4, 9, 9)):
        light, labels = np.moveaxis(image, axis, 0), np.moveaxis(mask, axis, 0)
        for at in range(2, len(labels) - 1, step):
            if labels[at].any():
                sections.append(
                    (light[at : at + 1 + (axis > 0)].mean(0, keepdims=True), labels[at])
                )
    return sections


def _planes(folder: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    """Channels and mask of each image, or of a few sections of each volume."""
    files = (sorted((folder / kind).iterdir()) for kind in ("images", "masks"))
    planes = []
    for image, mask in (map(_read, pair) for pair in zip(*files, strict=True)):
        if mask.ndim == 3:
            planes += _sections(image, mask)
        else:
            planes.append((np.moveaxis(np.atleast_3d(image), -1, 0)[:3], mask))
    return planes


def _source(channels: np.ndarray, mask: np.ndarray, diameter: float) -> Source:
    channels = channels.astype(np.float32)
    zero, span = np.array([from_median(channel) for channel in channels], np.float32).T
    return Source((channels - zero[:, None, None]) / (span[:, None, None] + 1e-12), mask, diameter)


def _stain_nuclei(rng: np.random.Generator, image: np.ndarray, *rest) -> np.ndarray:  # noqa: ANN002
    return staining.scramble(rng, staining.restain(rng, image, *rest), *rest)


def _stain_tissue(rng: np.random.Generator, image: np.ndarray, *rest) -> np.ndarray:  # noqa: ANN002
    coloured = staining.recolour(rng, image, *rest) if len(image) == 3 else image
    return staining.scramble(rng, coloured, *rest)


class Diet:
    """Every tenth real image by name is left out, for validation."""

    def __init__(self, data: Path, seed: int, diameters: tuple[float, float] = (21, 27)):
        self._seed, self._diameters, self._real = seed, diameters, {}
        for name in REAL:
            planes = [pair for i, pair in enumerate(_planes(data / name)) if i % 10]
            sized = [(image, mask, median_diameter([mask])) for image, mask in planes]
            self._real[name] = [_source(*each) for each in sized if each[2] >= 6]

    def _real_shapes(self, rng: np.random.Generator, side: int, diameter: float) -> np.ndarray:
        source = pick(rng, self._real["usiigaci/train"])
        return np.maximum(source.crop(rng, side, diameter).mask, 0)

    def _shapes(self, rng: np.random.Generator, look: str, diameter: float) -> np.ndarray:
        odds, side = np.array(SIMULATED[look][1]), round(min(_FIELD * diameter, 400))
        form = synthetic.FORMS[rng.choice(len(odds), p=odds / odds.sum())]
        if rng.random() < 0.02:
            return np.zeros((side, side), np.int32)
        if form == "branched" and rng.random() < 0.25:
            return self._real_shapes(rng, side, diameter)
        density = rng.uniform(0.4, 1.3) if form == "packed" else rng.uniform(0.05, 0.9)
        density *= {"neuropil": 0.35, "section": 0.6}.get(look, 1)
        seed = int(rng.integers(2**31))
        return synthetic.cell_shapes(
            seed, (side, side), form=form, diameter=diameter, density=density
        )

    @functools.lru_cache(2 * LIVE)  # noqa: B019
    def scene(self, number: int) -> tuple[Source, Stain]:
        rng = np.random.default_rng([self._seed, number])
        look = str(rng.choice(list(SIMULATED), p=[share for share, _ in SIMULATED.values()]))
        diameter = float(np.exp(rng.uniform(*np.log(self._diameters))))
        mask = self._shapes(rng, look, diameter)
        odds = {"membrane": 0.3, "cytoplasm": 0.45, "section": 0, "nuclei": 0}.get(look, 0.1)
        seed, counterstain = int(rng.integers(2**31)), rng.random() < odds
        image = synthetic.micrograph(seed, mask, look, counterstain=counterstain)
        if look != "section" and rng.random() < 0.1:  # another marker, perhaps of nothing
            shown = mask * (rng.random(mask.max() + 1) < rng.choice([0, 0.4, 1]))[mask]
            other = "nuclei" if look == "nuclei" else rng.choice(["cytoplasm", "membrane"])
            image = np.dstack([image, synthetic.micrograph(seed + 1, shown, other)])
        diameter = max(median_diameter([mask]), 0.6 * diameter) if mask.any() else diameter
        stain = _stain_tissue if look == "section" else staining.scramble
        return _source(np.moveaxis(image, -1, 0), mask, diameter), stain

    def __call__(self, rng: np.random.Generator, step: int) -> tuple[Source, Stain]:
        """A source for a crop at this step, and the way to vary its look."""
        shares = [*REAL.values(), 1 - sum(REAL.values())]
        name = [*REAL, None][rng.choice(len(shares), p=shares)]
        if name is None:
            return self.scene(step // 2 + int(rng.integers(LIVE)))
        fluorescent = name in ("dsb2018/train", "embryos/train")
        return pick(rng, self._real[name]), _stain_nuclei if fluorescent else _stain_tissue
