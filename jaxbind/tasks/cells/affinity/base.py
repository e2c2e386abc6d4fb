"""What the rest of the pipeline may ask of a basis."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.affinity.graph import AffinityGraph
from jaxbind.tasks.cells.affinity.problems import Encoded, Mask, Pixels, Problem
from jaxbind.tasks.cells.preprocess.brightness import Range, from_background, typical_brightness
from jaxbind.tasks.cells.preprocess.normalise import Normalised
from jaxbind.tasks.cells.preprocess.scaling import WORKING_DIAMETER, Channels, resize, working_shape
from jaxbind.tasks.resampling import nearest, restore_figures

Shape = tuple[int, ...]


class Coefficients(NamedTuple):
    """A file holds one for each term, in order: a basis whose terms change needs a new name."""

    pixel: Float[Array, "fields terms"]
    pair: Float[Array, " k"]


class Rescaled(NamedTuple):
    """An image on the working grid, to be read a tile at a time."""

    shape: Shape
    read: Callable[[tiling.Window], Pixels]

    @classmethod
    def of(cls, pixels: Pixels) -> "Rescaled":
        return cls(pixels.shape[1:], lambda window: pixels[:, *window])

    def whole(self) -> Pixels:
        return self.read(tuple(slice(0, side) for side in self.shape))


class Affinity(NamedTuple):
    """What a basis makes of a tile."""

    background: Float[np.ndarray, "*grid"]  # the ground layer's self-coupling
    graph: AffinityGraph  # on the foreground, where that is negative
    outputs: PyTree = None  # of a network at the graph's pixels, for the object classifier


class CellBasis(eqx.Module):
    """The grid that an image is read on, its features, and the affinities that they give.

    The methods here are those for planes. A basis's arrays, if it has any, are stored in the
    model's file under their fields' names.
    """

    name: ClassVar[str]  # as `--basis` and `Model.basis` have it
    diameter: ClassVar[float] = WORKING_DIAMETER  # px that the typical cell is rescaled to
    tile: ClassVar[int] = tiling.LARGEST
    margin: ClassVar[int] = tiling.MARGIN
    most_channels: ClassVar[int] = 1
    # Whether it is for any look of cell. If not, it takes one channel of bright cells: an image
    # of dark ones is inverted for it, and its gain follows the typical cell.
    general: ClassVar[bool] = False

    def normalisation(self, image: Float[np.ndarray, "h w"]) -> Range:
        return from_background(image)

    def gain(self, working: Pixels, noise: float) -> float:
        """What gives the typical cell its brightness."""
        return 1.0 if self.general else 0.6 / typical_brightness(working[0], noise)

    def gain_of(self, plane: Normalised, diameter: float) -> np.float32:
        if plane.gain is not None:
            return np.float32(plane.gain)
        zoom = self.diameter / diameter
        working = resize(plane.pixels, working_shape(plane.shape, zoom))
        return np.float32(self.gain(working, plane.noise[0] * zoom))

    def resized(self, plane: Normalised, diameter: float, finer: float = 1) -> Pixels:
        """The plane at the working scale, given its cells' diameter; or `finer` than that."""
        zoom = self.diameter / diameter
        working = resize(plane.pixels, working_shape(plane.shape, zoom * finer))
        if finer != 1 or plane.gain is not None:
            return working * self.gain_of(plane, diameter)
        return working * np.float32(self.gain(working, plane.noise[0] * zoom))

    def grid(self, image: Normalised, diameter: float) -> Shape:
        """The image's shape at the working scale."""
        return working_shape(image.shape, self.diameter / diameter)

    def rescale(self, image: Normalised, diameter: float) -> Rescaled:
        return Rescaled.of(self.resized(image, diameter))

    def rescale_labels(self, labels: Mask, grid: Shape) -> Mask:
        return nearest(labels, grid)

    def restore(self, cells: tiling.Cells, shape: Shape) -> Mask:
        """From the working grid to the image's own, with smooth outlines."""
        return restore_figures(cells.labels, cells.background, shape)

    def for_prediction(self) -> Self:
        """The basis that segments planes, if that is slower and better than the one trained."""
        return self

    def network_input(self, pixels: Channels) -> Channels:
        """The channels as its networks take them."""
        return pixels

    @abc.abstractmethod
    def untrained(self) -> Coefficients:
        """The prior where there is no model to start from."""

    @abc.abstractmethod
    def encode(self, pixels: Pixels) -> PyTree:
        """The features of a tile of at most `self.tile` a side."""

    @abc.abstractmethod
    def affinity(self, coefficients: Coefficients, features: PyTree) -> Affinity: ...

    def tile_affinity(self, coefficients: Coefficients, pixels: Pixels) -> Affinity:
        """`encode` and `affinity` in one."""
        return self.affinity(coefficients, self.encode(pixels))

    def prior(self, coefficients: Coefficients, encoded: Sequence[Encoded]) -> Coefficients:
        """What the solutions of its problems are pulled toward."""
        return coefficients

    @abc.abstractmethod
    def pixel_problems(self) -> list[Problem]:
        """One for each row of the pixel coefficients, or none if they are not solved for."""

    @abc.abstractmethod
    def pair_problems(self, pixel: Float[Array, "fields terms"]) -> list[Problem]:
        """One for each of the equal runs of the pair coefficients."""
