"""Learn the model that `jaxbind textures` ships with."""

import argparse
from pathlib import Path

import mosaics

from jaxbind import textures

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, help="the Outex folder")
parser.add_argument("--out", type=Path, default=Path("runs/textures.safetensors"))
args = parser.parse_args()
textures.learn(*zip(*mosaics.training(args.data), strict=True)).save(args.out)
