"""Do we fill ImageJ's regions as ImageJ does? On twenty random ones of each kind.

Needs ImageJ's jar and a JDK; on Debian, `apt install libij-java default-jdk`.
"""

import argparse
import subprocess
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import tifffile

from jaxbind import InputWarning, io


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jar", default="/usr/share/java/ij.jar")
    java = ["java", "-Djava.awt.headless=true", "-cp", parser.parse_args().jar]
    warnings.simplefilter("ignore", InputWarning)
    counts = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*java, Path(__file__).with_name("Regions.java"), folder], check=True)
        for path in sorted(Path(folder).glob("*.roi")):
            theirs = tifffile.imread(path.with_suffix(".tif")) > 0
            ours = io.read_mask(path, theirs.shape) > 0
            counts[path.stem.partition("_")[0]].append([(ours != theirs).sum(), theirs.sum()])
    for kind, own in counts.items():
        differing, filled = np.sum(own, 0)
        print(f"{kind}: {differing} of {filled} pixels differ")


if __name__ == "__main__":
    main()
