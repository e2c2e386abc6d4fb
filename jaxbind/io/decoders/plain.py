"""PNG, JPEG and `.npy`: one image a file."""

import math
import struct
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin

from jaxbind.errors import InputError
from jaxbind.io.decoders import claims
from jaxbind.io.decoders.contents import (
    JPEG_NOISE,
    Decoded,
    Pyramid,
    Window,
    check_claim,
    check_is_image,
    guess_axes,
    upright,
)
from jaxbind.io.files import check_size


def _orientation(picture: Image.Image) -> int:
    return picture.getexif().get(ExifTags.Base.Orientation, 1)


def _palette(picture: Image.Image) -> np.ndarray:
    """With a column of opacity if the file makes any entry transparent."""
    colours = np.reshape(picture.getpalette() or [], (-1, 3)).astype(np.uint8)
    if "transparency" not in picture.info:
        return colours
    swatches = picture.crop((0, 0, len(colours), 1))
    swatches.putdata(range(len(colours)))
    return np.asarray(swatches.convert("RGBA"))[0]


def png(path: Path) -> Decoded:
    data = path.read_bytes()
    depth, colour_type = struct.unpack("BB", data[24:26])
    with PngImagePlugin.PngImageFile(path) as picture:
        check_size(picture.size[::-1], 8 * math.prod(picture.size))
        bits = depth * len(picture.getbands()) * math.prod(picture.size)
        claims.check_held(bits / 8, len(data), claims.DEFLATE)
        if getattr(picture, "n_frames", 1) > 1:
            raise InputError("is an animated PNG; save the frames as a TIFF stack")
        picture.verify()
    with PngImagePlugin.PngImageFile(path) as picture:
        keyed = "transparency" in picture.info  # one colour stands for no colour
        if picture.mode == "P":
            decoded = Decoded(np.asarray(picture), "YX", palette=_palette(picture))
        else:
            deep = depth == 16 and colour_type != 0  # Pillow would cut these to 8 bits
            pixels = imagecodecs.png_decode(data) if deep or keyed else np.asarray(picture)
            alpha = pixels.ndim == 3 and pixels.shape[2] in (2, 4)
            decoded = Decoded(pixels, "YXS"[: pixels.ndim], alpha=alpha)
        return upright(decoded, _orientation(picture))


def jpeg(path: Path) -> Decoded:
    with JpegImagePlugin.JpegImageFile(path) as picture:
        check_size(picture.size[::-1], 4 * math.prod(picture.size))
        samples = len(picture.getbands()) * math.prod(picture.size)
        claims.check_held(samples, path.stat().st_size, claims.JPEG)
        pixels = np.asarray(picture if picture.mode == "L" else picture.convert("RGB"))
        decoded = Decoded(pixels, "YXS"[: pixels.ndim], noise=JPEG_NOISE)
        return upright(decoded, _orientation(picture))


def is_cellpose(path: Path) -> bool:
    return path.name.lower().endswith("_seg.npy")


def _npy_header(path: Path) -> tuple[tuple[int, ...], np.dtype]:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
    if dtype.hasobject and is_cellpose(path):
        raise InputError(
            "is Cellpose's _seg.npy, a pickle, which could run code and so is never loaded. "
            "Export the masks from Cellpose: File > Save masks as PNG/tif, or --save_tif"
        )
    if dtype.hasobject:
        raise InputError("holds pickled objects, not real numbers; a pickle is never loaded")
    check_is_image(guess_axes(shape), dtype)
    return shape, dtype


def npy_pyramid(path: Path) -> Pyramid:
    shape, dtype = _npy_header(path)
    axes = guess_axes(shape)

    def read(_: int, window: Window) -> Decoded:
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        return Decoded(np.array(mapped[window]), axes)

    def check() -> None:
        claims.check_held(math.prod(shape) * dtype.itemsize, path.stat().st_size, claims.RAW)

    return Pyramid([shape], axes, read, check)


def npy(path: Path) -> Decoded:
    shape, dtype = _npy_header(path)
    check_claim(shape, guess_axes(shape), dtype)
    pyramid = npy_pyramid(path)
    pyramid.check()
    return pyramid.read(0, ())
