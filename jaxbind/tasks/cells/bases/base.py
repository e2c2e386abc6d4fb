"""What the rest of the pipeline may ask of a basis."""

import abc
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Integer

from jaxbind.learning.learners import Method
from jaxbind.tasks.cells.bases.stages import Stage
from jaxbind.tasks.cells.grouping.binding import Grouper, group
from jaxbind.tasks.cells.grouping.judging import Groups
from jaxbind.tasks.cells.grouping.stitching import stitch
from jaxbind.tasks.cells.planes import tiles
from jaxbind.tasks.cells.planes.brightness import Range, from_background, typical_brightness
from jaxbind.tasks.cells.planes.plane import Plane
from jaxbind.tasks.cells.planes.scaling import WORKING_DIAMETER, resize, working_shape

Tile = Float[np.ndarray, "channels h w"]  # exposed, and at working scale
Mask = Integer[np.ndarray, "h w"]  # cells from 1, background 0, unlabelled −1


class Coefficients(NamedTuple):
    """A file holds one for each term, in order: a basis whose terms change needs a new name."""

    pixel: Float[Array, "fields terms"]
    pair: Float[Array, " k"]


class Labelled(NamedTuple):
    image: Tile
    mask: Mask


class Described(NamedTuple):
    """A labelled tile with a basis's features, which are computed once for all who need them."""

    image: Tile
    features: Float[np.ndarray, "h w channels"]
    mask: Mask


class CellBasis(eqx.Module):
    """How an image is read, which interactions it gives, and how their coefficients are learned.

    Its arrays, if it has any, are stored in the model's file under their fields' names.
    """

    name: ClassVar[str]  # as `--basis` and `Model.basis` have it
    diameter: ClassVar[float] = WORKING_DIAMETER  # px that the typical cell is rescaled to
    tile: ClassVar[int] = tiles.LARGEST
    margin: ClassVar[int] = tiles.MARGIN
    most_channels: ClassVar[int] = 1
    any_sign: ClassVar[bool] = False  # if not, an image of dark cells is inverted for it
    by_cell: ClassVar[bool] = True  # exposed for the typical cell, and so needs no limits

    def exposure(self, image: Float[np.ndarray, "h w"]) -> Range:
        return from_background(image)

    def gain(self, working: Tile, noise: float) -> float:
        """What gives the typical cell its brightness."""
        return 0.6 / typical_brightness(working[0], noise) if self.by_cell else 1.0

    def at_scale(self, plane: Plane, diameter: float, finer: float = 1) -> Tile:
        """The plane as this basis reads it, given its cells' diameter; or `finer` than that."""
        zoom = self.diameter / diameter
        working = resize(plane.pixels, working_shape(plane.shape, zoom))
        gain = np.float32(self.gain(working, plane.noise[0] * zoom))
        if finer != 1:
            working = resize(plane.pixels, working_shape(plane.shape, zoom * finer))
        return working * gain

    def shown(self, image: Tile) -> Tile:
        """The channels as its networks take them."""
        return image

    @abc.abstractmethod
    def untaught(self) -> Coefficients:
        """The prior where there is no model to start from."""

    @abc.abstractmethod
    def describe(self, tile: Tile) -> Float[np.ndarray, "h w channels"]:
        """The features of each pixel."""

    @abc.abstractmethod
    def groups(self, coefficients: Coefficients, tile: Tile, grouper: Grouper = group) -> Groups:
        """Bind the pixels of a tile of at most `self.tile` a side."""

    def regroup(self, coefficients: Coefficients, described: Described) -> Groups:
        """`groups`, for a tile that is described already."""
        image, shape = described.image, described.mask.shape
        cover = tiles.cover(shape, self.tile, self.margin)
        return Groups(*stitch(shape, cover, lambda at: self.groups(coefficients, image[:, *at])))

    @abc.abstractmethod
    def pose(
        self, described: Sequence[Described], prior: Coefficients, method: Method, keep: int
    ) -> tuple[Float[Array, "fields terms"], Stage]:
        """Learn the pixel coefficients, and set the problem for the pair coefficients, with
        `keep` patches for the gradient learners."""
