"""Leica LIF, read with liffile. Each series is a scene, and so is each of its stage positions."""

import contextlib
import functools
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io.decoders import claims
from jaxbind.io.decoders.contents import (
    Decoded,
    Scene,
    both,
    check_claim,
    library,
    microns,
    seconds,
    telling,
)

_LETTERS = {axis: axis for axis in "YXTZCS"} | {"λ": "C", "Λ": "C"}  # wavelengths are channels
_NUMBERS = {"X": 1, "Y": 2, "Z": 3, "T": 4, "λ": 5, "Λ": 9}  # Leica's for the dimensions


def _step(described: Element, axis: str) -> tuple[float | None, str | None]:
    """A dimension's length runs from the first sample to the last."""
    for found in described.iterfind(f"Dimensions/*[@DimID='{_NUMBERS[axis]}']"):
        gaps = int(found.attrib["NumberOfElements"]) - 1
        return float(found.attrib["Length"]) / gaps if gaps else None, found.get("Unit")
    return None, None


def _channel_names(image: Any, described: Element) -> tuple[str, ...]:
    """The wavelengths of a sweep; else the dyes, or the colours in which they were shown."""
    for axis in "λΛ":
        if axis in image.coords:
            return tuple(f"{1e9 * metres:.0f} nm" for metres in image.coords[axis])
    # A colour camera stores blue first, and liffile gives red first, as the tags count them.
    order = "ChannelTag" if "S" in image.sizes else "BytesInc"
    channels = sorted(described.iterfind("Channels/*"), key=lambda c: int(c.attrib[order]))
    return tuple(
        channel.findtext("ChannelProperty[Key='DyeName']/Value") or channel.get("LUTName", "")
        for channel in channels
    )


def _read(path: Path, image: Any, position: int | None) -> Decoded:
    if image.is_flim:
        raise InputError("holds raw lifetime data; export its intensity image from LAS X")
    sizes = {axis: size for axis, size in image.sizes.items() if axis != "M" or position is None}
    axes = "".join(_LETTERS.get(axis[0], "P") for axis in sizes)
    check_claim(list(sizes.values()), axes, image.dtype)
    if image.memory_block.offset + image.memory_block.size > path.stat().st_size:
        raise InputError("the LIF is incomplete (it is shorter than its header says)")
    claims.check_held(image.nbytes, path.stat().st_size, claims.RAW)
    if position is None:
        pixels = image.asarray()
    else:
        mapped = image.asarray(out="memmap", mode="c")
        pixels = np.array(np.moveaxis(mapped, image.dims.index("M"), 0)[position])
    described = image.xml_element.find("Data/Image/ImageDescription")
    return Decoded(
        pixels,
        axes,
        both(microns(*_step(described, "Y")), microns(*_step(described, "X"))),
        z_step=microns(*_step(described, "Z")),
        frame_interval=seconds(*_step(described, "T")),
        channel_names=_channel_names(image, described),
    )


def scenes(path: Path, opened: contextlib.ExitStack) -> list[Scene]:
    lif = opened.enter_context(library("liffile", "LIF").LifFile(path))
    reads, names = [], []
    for image in lif.images:
        dimension = image.xml_element.find("Data/Image/ImageDescription/Dimensions/*[@DimID='10']")
        count = 1 if dimension is None else int(dimension.get("NumberOfElements"))
        claims.check_count(count, "positions", path.stat().st_size)
        for position in range(count) if count > 1 else [None]:
            reads.append(functools.partial(_read, path, image, position))
            names.append(image.path if position is None else f"{image.path}/position{position}")
    return [Scene(path, read, name) for read, name in zip(reads, telling(names), strict=True)]
