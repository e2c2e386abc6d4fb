"""Learn the shipped tracking weights: python experiments/tracking/train.py DATA

They come from simulated movies, the myoblasts, and the learning links of `nuclei` and `ecoli`.
"""

import sys
from pathlib import Path

import datasets

import jaxbind
from jaxbind import synthetic, tracking

# Only a place to start from: near cells of like area are linked.
GUESS = {
    "link.constant": 4.0,
    "link.surprise": -1.5,
    "link.area": -1.0,
    "link.gap": -1.0,
    "division.constant": 5.0,
    "division.surprise": -1.5,
    "division.area": -1.0,
    "division.daughters_space": -2.0,
    "division.imbalance": -1.0,
}
SHAPES = {"nuclei": (256, 256), "tissue": (200, 200), "rods": (320, 320)}


def simulated(seed: int) -> tracking.Tracks:
    """Half have images, a third a segmenter's errors, and some are volumes."""
    kind = list(SHAPES)[seed % 3]
    is_volume = kind != "rods" and seed % 11 == 0
    images, *movie = synthetic.time_lapse(
        seed, kind, 10, (48, 96, 96) if is_volume else SHAPES[kind]
    )
    if seed // 3 % 3 == 0:
        movie = synthetic.segmentation_errors(seed, *movie, (0.02, 0.05, 0.1)[seed // 9 % 3])
    return tracking.read(
        *movie, images=images if seed % 2 else None, z_step=1 if is_volume else None
    )


def real(data: Path) -> list[tracking.Tracks]:
    """Skipping frames stands for a slower camera."""
    movies = [
        datasets.learning(data, name, every) for name in ("nuclei", "ecoli") for every in (1, 2)
    ]
    movies += [synthetic.segmentation_errors(0, *movie) for movie in movies[::2]]
    spans = range(700, 740), range(500, 620, 3), range(100, 400, 6), range(620, 700, 4)
    movies += [datasets.myoblasts(data, frames) for frames in spans]
    return [tracking.read(*movie) for movie in movies]


if __name__ == "__main__":
    movies = [*map(simulated, range(135)), *real(Path(sys.argv[1]))]
    rough = jaxbind.learn_tracks(movies[:27], prior=tracking.Model(GUESS), rounds=4)
    model = jaxbind.learn_tracks(movies, prior=rough, rounds=3)
    model.save(Path(jaxbind.__file__).parent / "weights" / "tracking.safetensors")
