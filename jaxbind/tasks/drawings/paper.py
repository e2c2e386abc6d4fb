"""The segmentation experiment of Raiko and Valpola, section 5.2."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxbind.dynamics import oscillator
from jaxbind.features import segments
from jaxbind.learning import correlation

_FEATURES = 64
_SETTLING = 100  # steps that the read-out leaves out

# For this setting, from `experiments/oscillators/segmentation.py` (ours).
SEARCHED = oscillator.Constants(
    0.231,
    0.066,
    0.006,
    0.163,
    0.136,
    0.078,
    0.105,
    0.006,
    0.011,
    0.191,
    0.202,
    0.133,
    0.08,
    0.033,
    0.51,
)


class Attention(NamedTuple):
    """The activity of the neurons with input, their features, and the objects read from them."""

    activity: Float[Array, "*batch steps areas objects"]
    features: Int[Array, "*batch areas objects"]
    labels: Int[Array, "*batch h w"]


class Published(eqx.Module):
    """The paper's network, for scenes of the one size that it learned from."""

    features: Float[Array, "63 100"]
    network: oscillator.Network

    @classmethod
    def learn(cls, images: Float[ArrayLike, "examples h w"], key: PRNGKeyArray) -> "Published":
        """64 features by k-means, and weights by correlation, from images of one object each."""
        images = jnp.asarray(images, float)
        if images.ndim != 3 or not images.size or any(n % segments.STEP for n in images.shape[1:]):
            raise ValueError(
                f"images must be (examples, height, width), with sides that are multiples of "
                f"{segments.STEP}, not {images.shape}"
            )
        patches = jax.vmap(segments.patches)(images)
        features = segments.k_means(patches.reshape(-1, segments.SIDE**2), _FEATURES, key)
        chosen = segments.nearest(patches, features).reshape(len(patches), -1)
        inputs = jax.nn.one_hot(chosen - 1, _FEATURES - 1).reshape(len(patches), -1)
        weights = correlation.weights(inputs.T @ inputs / len(inputs), *[inputs.mean(0)] * 2)
        area = jnp.arange(len(weights)) // (_FEATURES - 1)
        weights = jnp.where(area[:, None] == area[None], 0, weights)
        return cls(features[1:], oscillator.Network.from_dense(weights, chosen.shape[1]))

    def encode(self, image: Float[Array, "h w"]) -> Float[Array, "areas 63"]:
        """1 for each area's nearest feature, unless that is the empty one."""
        chosen = segments.nearest(segments.patches(image), jnp.pad(self.features, ((1, 0), (0, 0))))
        return jax.nn.one_hot(chosen.ravel() - 1, _FEATURES - 1)

    def paint(
        self, amounts: Float[Array, "areas k"], which: Int[Array, "areas k"], rows: int = 5
    ) -> Float[Array, "h w"]:
        """The image of so much of each of these features."""
        areas = jnp.sum(amounts[..., None] * self.features[which], 1)
        return segments.paint(areas.reshape(rows, -1, areas.shape[1]))

    def labels(self, shares: Float[Array, "objects areas k"], which: Array, rows: int = 5) -> Array:
        """For each pixel, the object whose neurons draw it most."""
        shares = shares / (shares.sum(0, keepdims=True) + 1e-9)
        return jax.vmap(lambda share: self.paint(share, which, rows))(shares).argmax(0)

    @eqx.filter_jit
    def segment(
        self,
        objects: Float[Array, "objects h w"],
        key: PRNGKeyArray,
        constants: oscillator.Constants | None = None,
    ) -> Attention:
        """Encode each object alone, join the inputs, run 300 steps, and factorise the last 200."""
        count, inputs = len(objects), jax.vmap(self.encode)(objects).max(0)
        network, which = oscillator.focus(self.network, inputs, count)
        inputs = jnp.take_along_axis(inputs, which, 1)
        activity = oscillator.run(network, inputs, key, constants=constants).activity
        _, parts = oscillator.factorise(activity[_SETTLING:].reshape(-1, which.size), count)
        rows = objects.shape[1] // segments.STEP - 1
        return Attention(activity, which, self.labels(parts.reshape(-1, *which.shape), which, rows))
