"""The time to write, open and use the report of 5,000 fields.

python experiments/assays/large_report.py

Ten simulated fields of 512 x 512 are measured, and their results copied under 5,000 names.
"""

import csv
import itertools
import os
import tempfile
import time
from pathlib import Path

from browser import blank_page

import jaxbind

FIELDS, KINDS = 5000, 10

with tempfile.TemporaryDirectory() as folder, blank_page() as page:
    root = Path(folder)
    for seed in range(KINDS):
        image, _, nuclei = jaxbind.synthetic.translocation(
            seed, 1 + seed / 5, (512, 512), diameter=24
        )
        jaxbind.io.write_labels(root / f"images/{seed}.tif", image)
        jaxbind.io.write_labels(root / f"masks/{seed}.tif", nuclei)
    jaxbind.measure_files(root / "images", root / "masks", root / "out", ring=3)

    places = itertools.product("1234", "ABCDEFGHIJKLMNOP", range(1, 25), "1234")
    with (root / "out/counts.csv").open("w", newline="") as file:
        counts = csv.writer(file)
        counts.writerow(["image", "scene", "cells", "labels", "error"])
        for number, (plate, row, column, site) in enumerate(itertools.islice(places, FIELDS)):
            name = f"plate{plate}_{row}{column:02}_s{site}"
            for ending in "labels.tif", "outlines.png", "cells.csv":
                os.link(root / f"out/{number % KINDS}_{ending}", root / f"out/{name}_{ending}")
            counts.writerow([f"{name}.tif", "", "", f"{name}_labels.tif", ""])

    start = time.process_time()
    report = jaxbind.report(root / "out")
    seconds, size = time.process_time() - start, report.stat().st_size
    print(f"written in {seconds:.0f} s of CPU; {size / 1e6:.0f} MB")
    steps = {
        "open": lambda: page.goto(report.as_uri()),
        "choose a well": lambda: page.click("button.well"),
        "enlarge a field": lambda: page.click(".field"),
    }
    for step, act in steps.items():
        start = time.perf_counter()
        act()
        page.evaluate("new Promise(requestAnimationFrame)")
        print(f"{step}: {time.perf_counter() - start:.2f} s")
    print(page.inner_text("#totals"))
