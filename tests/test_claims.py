"""Small files that claim huge images."""

import json
import struct
import subprocess
import sys
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from test_vendors import write_czi, write_lif

from jaxbind.io import read_image

PLANE = np.arange(256, dtype=np.uint8).reshape(16, 16)
READ_UNDER_A_CAP = """
import os, resource, sys
os.environ["OPENBLAS_NUM_THREADS"] = "1"
from jaxbind import InputError, io
resource.setrlimit(resource.RLIMIT_DATA, (600 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for path in sys.argv[1:]:
    try:
        io.read_image(path, 0)
    except InputError as error:
        print(error)
"""


def write_claims(folder):
    """Each is under the limits on size, so only its own length gives it away."""
    png = bytearray(imagecodecs.png_encode(PLANE))
    png[16:24] = struct.pack(">II", 30_000, 30_000)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (folder / "a.png").write_bytes(png)
    Image.fromarray(PLANE).save(folder / "a.jpg")
    sizes = (b"\x08" + struct.pack(">HH", size, size) for size in (16, 30_000))
    (folder / "a.jpg").write_bytes((folder / "a.jpg").read_bytes().replace(*sizes))
    with (folder / "a.npy").open("wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": (30_000, 30_000)}
        np.lib.format.write_array_header_1_0(file, header)
    for compression in None, "zlib", "lzw", "zstd":
        path = folder / f"{compression}.tif"
        tifffile.imwrite(path, PLANE, compression=compression, metadata=None)
        with tifffile.TiffFile(path, mode="r+") as file:
            for tag in "ImageWidth", "ImageLength", "RowsPerStrip":
                file.pages.first.tags[tag].overwrite(30_000)
    for name in "SizeT", "PlaneCount":
        tifffile.imwrite(path := folder / f"{name}.ome.tif", PLANE)
        xml = tifffile.tiffcomment(path).replace(f'{name}="1"', f'{name}="50000000"')
        tifffile.tiffcomment(path, xml)
    descriptions = {
        "imagej": "ImageJ=1.53t\nimages=9000000\nslices=9000000\n",
        "shaped": json.dumps({"shape": [9_000_000, 16, 16], "truncated": True}),
    }
    for name, description in descriptions.items():
        tifffile.imwrite(folder / f"{name}.tif", PLANE, description=description, metadata=None)
    write_czi(folder / "a.czi", apart=30_000_000)
    write_lif(folder / "wide.lif", [(1, 20_000, 1, 2), (2, 20_000, 1, 40_000)], [(0, "a", 0)])
    write_lif(folder / "many.lif", [(1, 8, 1, 2), (2, 6, 1, 16), (10, 10**8, 1, 96)], [(0, "a", 0)])
    zarr.create_array(folder / "wide.zarr", shape=(30_000, 30_000), dtype="u2")
    zarr.create_array(folder / "fine.zarr", shape=(5000, 5000), chunks=(1, 1), dtype="u1")


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_a_claim_is_refused_before_memory_or_time_is_spent(tmp_path):
    write_claims(tmp_path)
    paths = sorted(tmp_path.iterdir())
    command = [sys.executable, "-c", READ_UNDER_A_CAP, *paths]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    for path, line in zip(paths, lines, strict=True):
        assert line.startswith(str(path))
        assert "damaged or incomplete" in line


@pytest.mark.parametrize("kind", ["png", "jpg", "zlib", "lzw", "zstd", "sparse"])
def test_a_blank_image_that_packs_well_is_no_false_claim(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("jaxbind.io.decoders.claims._HARMLESS", 0)
    blank, path = np.zeros((2048, 2048), np.uint8), tmp_path / f"a.{kind}"
    if kind in ("png", "jpg"):
        Image.fromarray(blank).save(path, optimize=True, progressive=True)
    elif kind == "sparse":
        tiles = iter([blank[:256, :256], *[None] * 63])
        tifffile.imwrite(path, tiles, shape=blank.shape, dtype="u1", tile=(256, 256))
    else:
        tifffile.imwrite(path, blank, compression=kind, rowsperstrip=2048)
    assert np.array_equal(read_image(path).pixels, blank)
