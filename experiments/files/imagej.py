"""Do our regions, tables and calibration mean the same in ImageJ? On synthetic stacks.

Needs ImageJ's jar, Java and `xvfb-run`; on Debian, `apt install imagej xvfb xauth`.
"""

import argparse
import csv
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import tifffile

from jaxbind import io, synthetic

AXES = "YX", "CYX", "ZYX", "TYX", "ZCYX", "TCYX", "TZYX", "TZCYX"
SIZES = {"T": 2, "Z": 3, "C": 2}
MACRO = """
setBatchMode(true);
names = split(getArgument(), ",");
for (i = 0; i < names.length; i++) {
    name = names[i];
    open(name + "_labels.tif");
    getVoxelSize(width, height, depth, unit);
    sizes = "" + height + " x " + width + " x " + depth + " " + unit;
    if (nSlices > 1) sizes = sizes + ", every " + Stack.getFrameInterval() + " s";
    print(File.getName(name) + ": ImageJ reads the labels as " + sizes);
    roiManager("reset");
    roiManager("Open", name + "_rois.zip");
    measure(name + "_light");
    measure(name + "_numbers");
}
print("ImageJ", getVersion());

function measure(stem) {
    open(stem + ".tif");
    setSlice(nSlices);  // regions of a single plane are measured in the channel that is shown
    table = "area,mean,min,max\\n";
    for (region = 0; region < roiManager("count"); region++) {
        roiManager("select", region);
        getStatistics(area, mean, min, max);
        table = table + d2s(area, 6) + "," + d2s(mean, 6) + "," + min + "," + max + "\\n";
    }
    File.saveString(table, stem + ".csv");
}
"""


def write(folder: Path, axes: str) -> None:
    """A stack whose planes all differ, its twin of cell numbers, and its last channel's results."""
    stack = [SIZES[axis] for axis in axes[:-2].rstrip("C")]
    planes = [synthetic.tissue(seed, (90, 120)) for seed in range(int(np.prod(stack)))]
    light, labels = (np.reshape(each, (*stack, 90, 120)) for each in zip(*planes, strict=True))
    labels[..., 4::9, 4::9] = 0  # holes
    labels[..., 40, :] = 0  # cells in two pieces
    light = np.uint16(4000 * (light - light.min()) / np.ptp(light))
    metadata = {"axes": axes, "unit": "um", "spacing": 2.0, "finterval": 30}
    for name, values in ("numbers", np.uint16(labels)), ("light", light):
        path = folder / f"{axes}_{name}.tif"
        pixels = np.stack([values // 3, values], -3) if "C" in axes else values
        tifffile.imwrite(path, pixels, imagej=True, resolution=(2, 4), metadata=metadata)
    image = io.read_image(folder / f"{axes}_light.tif", int("C" in axes))
    io.write_labels(folder / f"{axes}_labels.tif", labels, image)
    io.write_table(folder / f"{axes}_cells.csv", labels, image, axes)
    io.write_regions(folder / f"{axes}_rois.zip", labels, image)


def column(path: Path, title: str) -> np.ndarray:
    return np.array([float(row[title]) for row in csv.DictReader(path.read_text().splitlines())])


def compare(folder: Path, axes: str) -> str:
    """A region has a cell's pixels if it has its area and covers no other number."""
    ours, light, numbers = (folder / f"{axes}_{end}.csv" for end in ("cells", "light", "numbers"))
    same_area = np.isclose(column(light, "area"), column(ours, "area_um2"))
    same_mean = np.isclose(column(light, "mean"), column(ours, "mean_intensity"))
    lowest, highest, label = column(numbers, "min"), column(numbers, "max"), column(ours, "label")
    same_pixels = same_area & (lowest == label) & (highest == label)
    return (
        f"{axes}: {len(label)} cells, {same_pixels.sum()} same pixels, {same_mean.sum()} same mean"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jar", default="/usr/share/java/ij.jar")
    jar = parser.parse_args().jar
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for axes in AXES:
            write(folder, axes)
        (folder / "check.ijm").write_text(MACRO)
        stems = ",".join(str(folder / axes) for axes in AXES)
        imagej = ["java", "-cp", jar, "ij.ImageJ", "-batch", folder / "check.ijm", stems]
        # On an error ImageJ would wait for ever, with a dialog that nobody sees.
        subprocess.run(["xvfb-run", "-a", "timeout", "90", *imagej], check=True)
        for axes in AXES:
            print(compare(folder, axes))


if __name__ == "__main__":
    main()
