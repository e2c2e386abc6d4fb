"""What measuring and the report add to a batch, in CPU time, with everything compiled.

python experiments/assays/speed.py DATA/dsb2018/test/images [--ring PX]
"""

import argparse
import tempfile
import time
from collections.abc import Callable

import jaxbind


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("images")
parser.add_argument("--ring", type=float)
options = parser.parse_args()

with tempfile.TemporaryDirectory() as out:
    outcomes = jaxbind.segment_files(options.images, out, ring=options.ring)
    pairs = [
        (jaxbind.io.read_image(each.source), jaxbind.io.read_mask(each.labels)) for each in outcomes
    ]
    whole = seconds(lambda: jaxbind.segment_files(options.images, out, ring=options.ring))
    measuring = seconds(lambda: [jaxbind.measure(*pair, ring=options.ring) for pair in pairs])
    report = seconds(lambda: jaxbind.report(out))
added = (measuring + report) / (whole - measuring - report)
print(f"the batch {whole:.2f} s, of which measuring {measuring:.2f} and the report {report:.2f}")
print(f"they add {added:.0%} to the rest")
