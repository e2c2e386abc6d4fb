"""The tutorial's simulated plate, and with --picture the picture of its report.

python experiments/assays/plate.py plate [--picture docs/images/report.png]

The true ratio of nucleus to cytoplasm rises from 0.7 in column 2 to 2.8 in column 7. One field is
out of focus, and one is overexposed.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np
import tifffile

import jaxbind

RATIOS = dict(zip(range(2, 8), np.geomspace(0.7, 2.8, 6), strict=True))

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--picture", type=Path)
options = parser.parse_args()

options.folder.mkdir(parents=True, exist_ok=True)
for seed, (row, column) in enumerate(itertools.product("BCD", RATIOS)):
    well = f"{row}{column:02}"
    image, *_ = jaxbind.synthetic.translocation(
        seed, RATIOS[column], blur=4 if well == "C03" else 0.7
    )
    image = np.minimum(image * (8 if well == "D06" else 1), 4095)
    for channel, pixels in enumerate(image, 1):
        tifffile.imwrite(options.folder / f"{well}_s1_w{channel}.tif", pixels)

if options.picture:
    from browser import blank_page

    with tempfile.TemporaryDirectory() as folder, blank_page(1400) as page:
        out = Path(folder, "results")
        jaxbind.segment_files(
            options.folder, out, group_channels=True, channel=1, ring=4, exclude_edge=True
        )
        page.goto((out / "report.html").as_uri())
        page.select_option("#metric", "median_nc_core_ratio_c0_w1")
        first = page.locator(".field").first.bounding_box()
        shown = {"x": 0, "y": 0, "width": 1400, "height": first["y"] + first["height"] + 6}
        page.screenshot(path=options.picture, full_page=True, clip=shown)
