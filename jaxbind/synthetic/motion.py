"""A jointed arm that moves before a still background."""

import numpy as np
from jaxtyping import Float

from jaxbind.synthetic.textures import texture


def arm(seed: int, frames: int = 20, side: int = 128) -> Float[np.ndarray, "frames side side 3"]:
    """RGB frames of three limbs on a textured ground. Their edges move a pixel or two a frame."""
    rng = np.random.default_rng(seed)
    ground = 0.35 + 0.3 * texture(seed, (side, side))[..., None] * rng.uniform(0.5, 1, 3)
    colours, pixels = (
        rng.uniform(0, 0.25, (3, 3)) + 0.75 * rng.integers(2),
        np.indices((side, side)).T,
    )
    shoulder, angles = (
        side * rng.uniform(0.35, 0.65, 2),
        rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.8, 3),
    )
    speeds, film = rng.choice([-1, 1], 3) * rng.uniform(4, 8, 3) / side, []
    for time in range(frames):
        picture, joint = ground, shoulder
        for limb, (angle, colour) in enumerate(zip(angles + time * speeds, colours, strict=True)):
            way, length = np.array([np.cos(angle), np.sin(angle)]), side * 0.24 * 0.75**limb
            along = np.clip((pixels - joint) @ way, 0, length)[..., None]
            distance = np.linalg.norm(pixels - joint - along * way, axis=2, keepdims=True)
            cover = np.clip(side * 0.05 * 0.8**limb - distance, 0, 1)
            picture, joint = cover * colour + (1 - cover) * picture, joint + length * way
        film.append(picture + rng.normal(0, 0.003, picture.shape))
    return np.clip(film, 0, 1).astype(np.float32)
