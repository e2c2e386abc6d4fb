"""From one volume to its cells."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jaxbind.errors import InputError
from jaxbind.tasks.cells.bases.neural import NeuralBasis, with_mirrors
from jaxbind.tasks.cells.grouping.judging import Groups
from jaxbind.tasks.cells.grouping.stitching import stitch
from jaxbind.tasks.cells.model import CellModel, shipped
from jaxbind.tasks.cells.planes import tiles
from jaxbind.tasks.cells.planes.scaling import resize, working_shape
from jaxbind.tasks.cells.segmenting import typical_diameter
from jaxbind.tasks.cells.volumes import binding, judging
from jaxbind.tasks.cells.volumes.depth import Depth
from jaxbind.tasks.cells.volumes.stretch import apparent_stretch
from jaxbind.tasks.cells.volumes.views import Views, look
from jaxbind.tasks.cells.volumes.volume import Volume, block_of, grid_shape, restored

BLOCK = 128  # voxels a side
_MARGIN = 12  # voxels: more than a cell's width
_READ = 3  # planes that tell the cells' size and brightness


def network_basis(model: CellModel) -> NeuralBasis:
    basis = with_mirrors(model.cell_basis, False)
    if not isinstance(basis, NeuralBasis):
        raise InputError(f"--3d needs a model with the neural basis, not {model.basis}")
    return basis


def depth_of(model: CellModel) -> Depth:
    """A model from before volumes has the nuclei network, and borrows that one's."""
    depth = model.depth or shipped("nuclei").depth
    assert depth is not None
    return depth


class Viewer(NamedTuple):
    """A volume at the scale and the brightness that a network expects."""

    volume: Volume
    grid: tuple[int, ...]
    gain: float

    def block(self, window: tiles.Window) -> Float[np.ndarray, "channels d h w"]:
        return block_of(self.volume, self.grid, window) * np.float32(self.gain)


def viewer_of(volume: Volume, model: CellModel, diameter: float, planes: float) -> Viewer:
    """For cells of `diameter` pixels, that reach through so many `planes`."""
    basis = model.cell_basis
    zoom = basis.diameter / diameter
    working = (resize(p.pixels, working_shape(p.shape, zoom)) for p in volume.fullest(_READ))
    gain = np.median([basis.gain(each, volume.noise[0] * zoom) for each in working])
    return Viewer(volume, grid_shape(volume.shape, diameter, planes), float(gain))


class Bound(NamedTuple):
    labels: Integer[np.ndarray, "a b c"]
    ground: Float[np.ndarray, "a b c"]
    traits: Float[np.ndarray, "labels traits"]

    def cells(self, depth: Depth) -> Groups:
        kept = self.traits @ np.asarray(depth.judge) >= 0
        return Groups(self.labels * kept[self.labels], self.ground)


def bind(basis: NeuralBasis, depth: Depth, views: Views) -> Bound:
    """The groups in a block, whether cells or not."""
    ground = binding.ground_of(views, depth.voxel)
    graph = binding.interactions(basis.network, views, depth.pair, ground < 0)
    labels = binding.group(graph)
    return Bound(labels, ground, judging.traits(views, graph, labels))


def cell_diameter(volume: Volume, model: CellModel) -> float:
    return float(np.median([typical_diameter(model, plane) for plane in volume.fullest(_READ)]))


def segment_volume(
    volume: Volume,
    model: CellModel,
    z_step: float,
    diameter: float | None = None,
    *,
    block: int = BLOCK,
    progress: bool = False,
) -> Integer[np.ndarray, "d h w"]:
    """Number the cells from 1. Planes are `z_step` pixels apart."""
    if volume.blank:
        return np.zeros(volume.shape, np.int32)
    basis, depth = network_basis(model), depth_of(model)
    diameter = diameter or cell_diameter(volume, model)
    stretch = float(depth.stretch) or apparent_stretch(volume, diameter, z_step)
    viewer = viewer_of(volume, model, diameter, diameter * stretch / z_step)

    def cells_in(window: tiles.Window) -> Groups:
        views = look(basis, model.pixel_coefficients, viewer.block(window))
        return bind(basis, depth, views).cells(depth)

    cover = tiles.cover(viewer.grid, block, _MARGIN)
    return restored(*stitch(viewer.grid, cover, cells_in, progress), volume.shape)
