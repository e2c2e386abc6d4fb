"""The pictures of docs/annotate.md: the real window, on simulated cells. It needs a display."""

import argparse
import contextlib
import tempfile
import time
from pathlib import Path

import corrector
import napari
import numpy as np
import tifffile
from PIL import Image
from qtpy.QtWidgets import QApplication

from jaxbind import synthetic

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("out", type=Path, help="the folder for the pictures")
parser.add_argument("--corrections", type=int, default=3)
args = parser.parse_args()
out = args.out.resolve()


def settle() -> None:
    while QApplication.processEvents() or panel.busy:
        time.sleep(0.02)


def shoot(name: str) -> None:
    settle()
    picture = Image.fromarray(viewer.window.screenshot(flash=False)).convert("RGB")
    picture.save(out / f"annotate-{name}.jpg", quality=85, subsampling=0)


with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    masks = [synthetic.cell_shapes(seed, (384, 384), diameter=30, density=0.5) for seed in (0, 1)]
    for number, mask in enumerate(masks):
        channels = np.moveaxis(synthetic.micrograph(3, mask, "phase", counterstain=True), -1, 0)
        metadata = {"axes": "CYX", "Channel": {"Name": ["phase", "nuclei"]}}
        tifffile.imwrite(f"field{number}.ome.tif", channels, metadata=metadata)
    viewer = napari.Viewer(title="jaxbind")
    viewer.window.resize(1280, 800)
    _, panel = viewer.window.add_plugin_dock_widget("jaxbind-clm", "Annotate")
    panel.open(["."])
    shoot("opened")
    annotator = panel.annotator
    for _ in range(args.corrections):
        corrector.correct(annotator, masks[0], annotator.doubts(1)[0].region)
        annotator.update()
    panel.controls.ask.click()
    shoot("asking")
    viewer.close()
