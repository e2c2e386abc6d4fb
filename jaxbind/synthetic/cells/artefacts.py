"""What a real slide and a real camera add."""

import numpy as np

from jaxbind.synthetic.cells.anatomy import Anatomy
from jaxbind.synthetic.cells.sampler import Picture, Sampler, smooth


def stray_light(sampler: Sampler, cells: Anatomy, light: Picture) -> Picture:
    """Glaring cells, haze, a glowing background, specks and fibres, for fluorescence."""
    if sampler.chance(0.12):
        glare = light * cells.some(sampler, 0.08) * sampler.factor(2, 12)
        light = (
            light + sampler.blur(glare, 0.05) + sampler.uniform(0.1, 0.6) * sampler.blur(glare, 0.3)
        )
    light = light + sampler.maybe(0.7, 0.05, 0.6) * sampler.blur(light, sampler.factor(0.15, 0.8))
    if sampler.chance(0.5):
        glow = np.exp(sampler.uniform(0.1, 0.6) * sampler.texture(sampler.factor(0.06, 0.5)))
        light = light + sampler.factor(0.02, 0.3) * glow
    if sampler.chance(0.45):
        specks = sampler.spots(sampler.factor(0.01, 0.6), sampler.uniform(0.02, 0.08))
        light = light + sampler.factor(0.2, 3) * specks
    if sampler.chance(0.08):
        light = light + sampler.factor(0.3, 3) * sampler.threads(sampler.uniform(5, 12))
    return light


def dirt(sampler: Sampler, light: Picture) -> Picture:
    """Rings of dust out of focus, scratches and a blotchy dish, for transmitted light."""
    if sampler.chance(0.3):
        dust = sampler.spots(sampler.factor(0.01, 0.08), sampler.uniform(0.1, 0.3))
        light = light + sampler.uniform(-0.8, 0.8) * (dust - 1.4 * sampler.blur(dust, 0.15))
    if sampler.chance(0.1):
        light = light + sampler.uniform(-1, 1) * sampler.threads(sampler.uniform(5, 12))
    return light + sampler.maybe(0.6, 0.01, 0.1) * sampler.texture(sampler.factor(0.05, 0.5))


def noise(sampler: Sampler) -> Picture:
    """Of unit variance: white, or correlated as denoising and compression leave it."""
    grain = sampler.field(sampler.maybe(0.4, 0.4, 1.6) / sampler.diameter)
    if sampler.chance(0.08):  # a scanner's lines
        grain = grain + sampler.rng.normal(0, 0.5, (len(grain), 1)).astype(np.float32)
    return grain


def camera(sampler: Sampler, light: Picture, fluorescent: bool, most_noise: float = 0.3) -> Picture:
    """Uneven light, blur, noise and saturation."""
    uneven = sampler.field(sampler.uniform(2, 6))
    light = light * np.exp(sampler.maybe(0.6, 0.05, 0.35) * uneven)
    light = light + sampler.maybe(0.4, 0.02, 0.2 if fluorescent else 0.5) * uneven
    light = smooth(light, 0.4 + sampler.maybe(0.6, 0, 0.05) * sampler.diameter)
    spread = np.sqrt(np.maximum(light, 0) + sampler.factor(0.02, 1)) if fluorescent else 1
    light = light + sampler.factor(0.04, 1) * most_noise * spread * noise(sampler)
    if sampler.chance(0.3):
        brightest = np.percentile(light[::2, ::2], sampler.uniform(92, 99.7))
        light = np.minimum(light, max(float(brightest), 0.9))
    if fluorescent and sampler.chance(0.2):  # a black level set too high
        light = np.maximum(light, float(np.percentile(light[::2, ::2], sampler.uniform(2, 20))))
    return light
