"""What a real slide and a real camera add."""

import numpy as np

from jaxbind.synthetic.cells.anatomy import Anatomy
from jaxbind.synthetic.cells.dice import Dice, Picture, smooth


def stray_light(dice: Dice, cells: Anatomy, light: Picture) -> Picture:
    """Glaring cells, haze, a glowing background, specks and fibres, for fluorescence."""
    if dice.chance(0.12):
        glare = light * cells.some(dice, 0.08) * dice.factor(2, 12)
        light = light + dice.blur(glare, 0.05) + dice.uniform(0.1, 0.6) * dice.blur(glare, 0.3)
    light = light + dice.maybe(0.7, 0.05, 0.6) * dice.blur(light, dice.factor(0.15, 0.8))
    if dice.chance(0.5):
        glow = np.exp(dice.uniform(0.1, 0.6) * dice.texture(dice.factor(0.06, 0.5)))
        light = light + dice.factor(0.02, 0.3) * glow
    if dice.chance(0.45):
        specks = dice.spots(dice.factor(0.01, 0.6), dice.uniform(0.02, 0.08))
        light = light + dice.factor(0.2, 3) * specks
    if dice.chance(0.08):
        light = light + dice.factor(0.3, 3) * dice.threads(dice.uniform(5, 12))
    return light


def dirt(dice: Dice, light: Picture) -> Picture:
    """Rings of dust out of focus, scratches and a blotchy dish, for transmitted light."""
    if dice.chance(0.3):
        dust = dice.spots(dice.factor(0.01, 0.08), dice.uniform(0.1, 0.3))
        light = light + dice.uniform(-0.8, 0.8) * (dust - 1.4 * dice.blur(dust, 0.15))
    if dice.chance(0.1):
        light = light + dice.uniform(-1, 1) * dice.threads(dice.uniform(5, 12))
    return light + dice.maybe(0.6, 0.01, 0.1) * dice.texture(dice.factor(0.05, 0.5))


def noise(dice: Dice) -> Picture:
    """Of unit variance: white, or correlated as denoising and compression leave it."""
    grain = dice.field(dice.maybe(0.4, 0.4, 1.6) / dice.diameter)
    if dice.chance(0.08):  # a scanner's lines
        grain = grain + dice.rng.normal(0, 0.5, (len(grain), 1)).astype(np.float32)
    return grain


def camera(dice: Dice, light: Picture, fluorescent: bool, most_noise: float = 0.3) -> Picture:
    """Uneven light, blur, noise and saturation."""
    uneven = dice.field(dice.uniform(2, 6))
    light = light * np.exp(dice.maybe(0.6, 0.05, 0.35) * uneven)
    light = light + dice.maybe(0.4, 0.02, 0.2 if fluorescent else 0.5) * uneven
    light = smooth(light, 0.4 + dice.maybe(0.6, 0, 0.05) * dice.diameter)
    spread = np.sqrt(np.maximum(light, 0) + dice.factor(0.02, 1)) if fluorescent else 1
    light = light + dice.factor(0.04, 1) * most_noise * spread * noise(dice)
    if dice.chance(0.3):
        brightest = np.percentile(light[::2, ::2], dice.uniform(92, 99.7))
        light = np.minimum(light, max(float(brightest), 0.9))
    if fluorescent and dice.chance(0.2):  # a black level set too high
        light = np.maximum(light, float(np.percentile(light[::2, ::2], dice.uniform(2, 20))))
    return light
