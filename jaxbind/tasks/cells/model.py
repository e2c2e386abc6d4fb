"""What is learned about one kind of image."""

import equinox as eqx
from jaxtyping import Array, Float

from jaxbind.features.network import SizeNetwork
from jaxbind.interactions.cells import CellBasis


class Model(eqx.Module):
    """A basis and its coefficients. Made by `jaxbind.learn` and `jaxbind.load_model`.

    Attributes:
        pixel_coefficients: of the ground layer's self-coupling; empty for `angular`.
        pair_coefficients: of the lateral interaction; for `angular`, the paper's 74.
        diameter: of a typical cell in pixels; None if it is estimated for each image.
        channel: the one that was learned from, in images that have several.
        inverted: whether cells are darker than the background.
    """

    _basis: CellBasis | None  # None is the paper's angular basis, which has a path of its own
    pixel_coefficients: Float[Array, "fields terms"]
    pair_coefficients: Float[Array, " k"]
    diameter: float | None = None
    channel: int | None = None
    inverted: bool = False
    _sizer: SizeNetwork | None = None
