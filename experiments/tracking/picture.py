"""The manual's picture, of a simulated colony: python experiments/tracking/picture.py PICTURE"""

import shutil
import sys
import tempfile
from pathlib import Path

import jaxbind

with tempfile.TemporaryDirectory() as folder:
    movie = Path(folder, "colony.tif")
    jaxbind.io.write_labels(movie, jaxbind.synthetic.time_lapse(1001, "rods", 16).labels)
    jaxbind.track_files(movie, folder, report=print)
    shutil.copy(Path(folder, "colony_tracks.png"), sys.argv[1])
