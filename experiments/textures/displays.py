"""Displays from perception research, each with the groups that people are reported to see."""

import numpy as np
from skimage import data

from jaxbind import synthetic

REPORTED, TUNING = range(4), range(100, 104)  # seeds
GOOD = 0.85  # the share of pixels at which a display counts as seen rightly


def as_seen(seed: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    natural = [picture[::2, ::2] / 255 for picture in (data.brick(), data.grass(), data.gravel())]
    image, regions = synthetic.mosaic(seed, textures=natural)
    displays = synthetic.stimuli(seed) | {"natural": (np.float32(image), regions)}
    image, halves = displays["L and T"]
    return displays | {"L and T": (image, 0 * halves)}  # at a glance they are one texture
