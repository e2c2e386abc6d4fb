"""Give a model its coefficients for volumes, from `embryos/train` and simulated stacks.

The first embryo, 000 to 002, and the last, 015 to 017, are left for validation.
"""

import argparse
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import datasets
import numpy as np

from jaxbind import synthetic
from jaxbind.tasks.cells.model import as_model
from jaxbind.tasks.cells.planes.scaling import median_diameter
from jaxbind.tasks.cells.volumes import closed_form, segmenting
from jaxbind.tasks.cells.volumes.depth import blank_depth
from jaxbind.tasks.cells.volumes.stretch import apparent_stretch
from jaxbind.tasks.cells.volumes.views import look
from jaxbind.tasks.cells.volumes.volume import on_grid, prepare_volume

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, metavar="DATA")
parser.add_argument("model", help="nuclei, cells or a file")
parser.add_argument("--out", type=Path, required=True)
args = parser.parse_args()
model = as_model(args.model)
basis = segmenting.network_basis(model)


def stacks() -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Images, masks and z steps. Some embryos lose planes, for the larger steps."""
    embryos = datasets.read(args.data / "embryos/train")[3:15]
    for number, (image, mask) in enumerate(embryos):
        every = {4: 2, 5: 2, 7: 3}.get(number, 1)
        yield image[::every], mask[::every], every * datasets.EMBRYO_STEP
    for seed in range(6 * (1 + basis.any_sign)):
        rng, step = np.random.default_rng(seed), (1, 2, 3, 4, 5, 6)[seed % 6]
        stain = "filled" if seed < 6 else "ring"
        looks = {"density": rng.uniform(0.15, 0.5), "photons": np.exp(rng.uniform(0.5, 4))}
        shape = 60 // step, 84, 84
        yield *synthetic.volume(seed, shape, z_step=step, stain=stain, **looks), step


blocks = []
for image, mask, step in stacks():
    volume, diameter = (
        prepare_volume(image[:, None], basis.exposure, False),
        median_diameter(list(mask)),
    )
    stretch = apparent_stretch(volume, diameter, step)
    print(
        f"cells of {diameter:.1f} px, {stretch:.2f} times as deep, with planes {step:.1f} px apart"
    )
    viewer = segmenting.viewer_of(volume, model, diameter, diameter * stretch / step)
    block = viewer.block(tuple(slice(0, side) for side in viewer.grid))
    blocks.append(
        closed_form.Block(look(basis, model.pixel_coefficients, block), on_grid(mask, viewer.grid))
    )

depth = closed_form.solve(basis, blank_depth(), blocks)
found = [segmenting.bind(basis, depth, block.views) for block in blocks]
depth = closed_form.with_judge_taught(depth, found, blocks)
dataclasses.replace(model, depth=depth).save(args.out)
