"""How far the treated and the untreated well of BBBC014 part, cell by cell.

python experiments/assays/translocation.py DATA/assays/translocation
"""

import csv
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import jaxbind

with tempfile.TemporaryDirectory() as out:
    jaxbind.segment_files(
        sys.argv[1], out, group_channels=True, channel=1, ring=4, exclude_edge=True
    )
    with Path(out, "cells.csv").open(encoding="utf-8-sig") as file:
        cells = list(csv.DictReader(file))

for column in "nc_ratio_c0_Channel_1", "nc_core_ratio_c0_Channel_1":
    wells = []
    for well in "A01", "A12":
        ratios = np.array([float(cell[column]) for cell in cells if cell["well"] == well])
        wells.append(ratios[np.isfinite(ratios)])
        quartiles = np.percentile(wells[-1], [25, 50, 75]).round(2)
        print(f"{column} {well}: {len(wells[-1])} of {len(ratios)} cells, quartiles {quartiles}")
    pairs = stats.mannwhitneyu(*wells).statistic / (len(wells[0]) * len(wells[1]))
    print(f"a cell of A01 is above one of A12 in {pairs:.1%} of pairs")
