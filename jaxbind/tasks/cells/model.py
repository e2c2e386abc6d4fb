"""What is learned about one kind of image."""

import abc
import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Real

from jaxbind.errors import InputError
from jaxbind.io.choices import Learned
from jaxbind.io.files import PathLike
from jaxbind.tasks.cells.affinity.base import CellBasis, Coefficients
from jaxbind.tasks.cells.affinity.neural import NeuralBasis
from jaxbind.tasks.cells.affinity.volume import VolumeBasis
from jaxbind.tasks.cells.encoders.base import FeatureNetwork
from jaxbind.tasks.cells.encoders.custom import Encoder
from jaxbind.tasks.cells.encoders.size import SizeModel
from jaxbind.tasks.cells.instances.classifier import BySize, Classifier
from jaxbind.tasks.cells.preprocess.limits import Limit, within
from jaxbind.tasks.cells.preprocess.normalise import Normalised, normalise_plane, normalise_volume


class Model(eqx.Module):
    """A basis and its coefficients. Made by `jaxbind.learn` and `jaxbind.load_model`.

    Attributes:
        pixel_coefficients: of the ground layer's self-coupling; for `angular`, the intensity
            below which a pixel is left out.
        pair_coefficients: of the lateral interaction; for `angular`, the paper's 74.
        diameter: of the typical cell that was learned from, in pixels; None in a shipped model.
        channel: the one that was learned from, in images that have several.
        channels: those that were learned from, if more than one.
        inverted: whether images are inverted for the basis, as their cells are dark.
    """

    pixel_coefficients: Float[Array, "fields terms"]
    pair_coefficients: Float[Array, " k"]
    diameter: float | None = None
    channel: int | None = None
    inverted: bool = False
    channels: tuple[int, ...] | None = None

    @property
    @abc.abstractmethod
    def basis(self) -> str:
        """`neural`, `filters` or `angular`."""

    @property
    @abc.abstractmethod
    def encoder(self) -> Encoder:
        """Its network, as a module from a prepared image to features. Only `neural` has one."""

    @abc.abstractmethod
    def save(self, path: PathLike) -> None:
        """Write the model, with its network's weights, so that it outlives the shipped one."""


class Segmenter(NamedTuple):
    """The stages of a model that are fitted, for planes or for volumes."""

    basis: CellBasis
    coefficients: Coefficients
    classifier: Classifier

    @property
    def planes(self) -> NeuralBasis:
        """The basis that holds the network."""
        basis = self.basis.planes if isinstance(self.basis, VolumeBasis) else self.basis
        assert isinstance(basis, NeuralBasis)
        return basis

    def with_network(self, network: FeatureNetwork) -> "Segmenter":
        """With another network, whose outputs in a plane are read as it was trained."""
        assert isinstance(self.basis, NeuralBasis | VolumeBasis)
        basis = self.basis.with_network(network)
        coefficients = basis.plain() if isinstance(basis, NeuralBasis) else self.coefficients
        return Segmenter(basis, coefficients, self.classifier)


class InVolumes(eqx.Module):
    """What a model needs beside its own stages to segment volumes."""

    coefficients: Coefficients
    classifier: Classifier
    stretch: float = 0.0  # how much deeper than wide the typical cell is; if 0, it is measured
    z_step: float = 2.0  # px between planes, where nothing else says


class CellModel(Model):
    """A `Model` with the parts that the pipeline reads. They are not public."""

    cell_basis: CellBasis = eqx.field(kw_only=True)
    classifier: Classifier = eqx.field(kw_only=True)
    in_volumes: InVolumes | None = None
    size_model: SizeModel | None = None  # if the diameter is estimated for each image
    adapts_diameter: bool = False  # whether `diameter` gives way to that of the cells found
    skips_empty: bool = False  # whether rows and columns of dark background are left out
    limits: tuple[Limit, ...] = ()  # of the normalisation, for each channel
    channel_names: tuple[str, ...] = eqx.field(default=(), static=True)  # as their file had them

    @property
    def learned_channels(self) -> Learned | None:
        numbers = self.channels or (() if self.channel is None else (self.channel,))
        names = self.channel_names if len(self.channel_names) == len(numbers) else ()
        return Learned(numbers, names) if numbers else None

    @property
    def basis(self) -> str:
        return self.cell_basis.name

    @property
    def encoder(self) -> Encoder:
        if not isinstance(self.cell_basis, NeuralBasis):
            raise AttributeError(f"a model with the basis {self.basis} has no encoder")
        return self.cell_basis.encoder()

    def save(self, path: PathLike) -> None:
        from jaxbind.tasks.cells import checkpoint  # which imports this file

        checkpoint.save(self, path)

    def normalise(self, pixels: Real[np.ndarray, "..."], z_step: float | None = None) -> Normalised:
        """A plane's channels; or with `z_step`, a volume's planes of channels."""
        normalisation = self.cell_basis.normalisation
        if z_step is not None:
            return normalise_volume(pixels, z_step, normalisation, self.inverted)
        return within(normalise_plane(pixels, normalisation, self.inverted), self.limits)

    def volume_parts(self) -> InVolumes:
        if self.in_volumes is None:
            raise InputError(f"--3d needs a model with the neural basis, not {self.basis}")
        return self.in_volumes

    def segmenter(self, dimensions: int = 2) -> Segmenter:
        own = Coefficients(self.pixel_coefficients, self.pair_coefficients)
        if dimensions == 2:
            return Segmenter(self.cell_basis, own, self.classifier)
        parts = self.volume_parts()
        assert isinstance(self.cell_basis, NeuralBasis)
        basis = VolumeBasis(self.cell_basis, own, parts.stretch)
        return Segmenter(basis, parts.coefficients, parts.classifier)

    def with_segmenter(self, segmenter: Segmenter) -> Self:
        basis, coefficients, classifier = segmenter
        if isinstance(basis, VolumeBasis):
            parts = InVolumes(coefficients, classifier, basis.stretch, self.volume_parts().z_step)
            planes = Segmenter(basis.planes, basis.plane_coefficients, self.classifier)
            return dataclasses.replace(self.with_segmenter(planes), in_volumes=parts)
        return dataclasses.replace(
            self,
            cell_basis=basis,
            pixel_coefficients=coefficients.pixel,
            pair_coefficients=coefficients.pair,
            classifier=classifier,
        )


def untrained(basis: CellBasis) -> CellModel:
    return CellModel(*basis.untrained(), cell_basis=basis, classifier=BySize())
