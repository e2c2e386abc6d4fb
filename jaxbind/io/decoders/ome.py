"""OME's XML, which says what images there are and which files hold their planes."""

import contextlib
import functools
import math
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile

from jaxbind.errors import InputError
from jaxbind.io.decoders.contents import both, microns, seconds, telling, timing

_MOST_XML_BYTES = 2**30


class Description(NamedTuple):
    """The images that have planes in one file.

    Attributes:
        xml: describes only these, so that the reader opens no other image's files.
        files: for each image, those that hold its planes, the first plane's first.
        others: the files of the images that were left out.
    """

    xml: str
    images: list[Element]
    files: dict[Element, tuple[Path, ...]]
    names: dict[Element, str]
    others: frozenset[Path]


@functools.lru_cache(maxsize=1)
def _parsed(path: Path, _changed: int) -> Element:
    """Every file of a plate may refer to the same long description."""
    if path.suffix.lower() not in (".ome", ".xml"):
        with tifffile.TiffFile(path) as tiff:
            return ElementTree.fromstring(tiff.ome_metadata or "")
    if path.stat().st_size > _MOST_XML_BYTES:
        raise InputError(f"{path.name} is larger than {_MOST_XML_BYTES >> 30} GiB")
    return ElementTree.parse(path).getroot()


def root_of(path: Path) -> Element:
    """The description in a companion file, or in the TIFF that leads a series."""
    return _parsed(path.absolute(), path.stat().st_mtime_ns)


def files_of(image: Element, path: Path, own: str | None = None) -> tuple[Path, ...]:
    """`own` is the UUID of the file at `path`, by which it is known even if it was renamed."""
    files = []
    for data in image.iterfind("{*}Pixels/{*}TiffData"):
        uuid = next(data.iterfind("{*}UUID"), data)
        name = uuid.get("FileName")
        files.append(path.parent / name if name and uuid.text != own else path)
    return tuple(dict.fromkeys(files))


def _own_uuid(root: Element, path: Path) -> str | None:
    """Micro-Manager gives a file's UUID only beside its name."""
    uuids = root.findall(".//{*}TiffData/{*}UUID")
    known = {uuid.text for uuid in uuids}
    if root.get("UUID") in known or not known:
        return root.get("UUID")
    if len(known) == 1:
        return known.pop()
    return next((uuid.text for uuid in uuids if uuid.get("FileName") == path.name), None)


def _names(files: dict[Element, tuple[Path, ...]]) -> dict[Element, str]:
    """Micro-Manager gives all positions one name, and tells them apart by the stage's."""
    sharing, names = defaultdict(list), {}
    for image, held in files.items():
        sharing[held[:1]].append(image)
    for images in sharing.values():
        stages = [next(image.iterfind("{*}StageLabel"), image) for image in images]
        own, staged = ([each.get("Name", "") for each in named] for named in (images, stages))
        best = staged if len(set(staged)) > len(set(own)) else own
        names |= zip(images, telling(best), strict=True)
    return names


def describe(path: Path, xml: str) -> Description:
    """From a TIFF's own XML, or from that of the file which it refers to.

    Raises:
        FileNotFoundError: if that file is missing.
    """
    root = ElementTree.fromstring(xml)
    own = _own_uuid(root, path)
    if (reference := root.find("{*}BinaryOnly")) is not None:
        root = root_of(path.parent / reference.attrib["MetadataFile"])
    files = {image: files_of(image, path, own) for image in root.iterfind("{*}Image")}
    images = [image for image in files if path in files[image]]
    others = frozenset(file for held in files.values() if path not in held for file in held)
    pruned = Element(root.tag, {"UUID": own} if own else {})
    pruned.extend([*root.iterfind("{*}StructuredAnnotations"), *images])
    text = ElementTree.tostring(pruned, "unicode")
    return Description(text, images, files, _names(files), others)


def planes(image: Element) -> int:
    """The most that an image claims, by its sizes or by its lists of pages."""
    pixels = next(image.iterfind("{*}Pixels"))
    by_size = math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "CZT")
    lists = pixels.findall("{*}TiffData")
    if any(value.startswith("-") for data in lists for value in data.attrib.values()):
        raise InputError("the TIFF is damaged or incomplete (its OME-XML has a negative page)")
    listed = sum(int(data.get("PlaneCount", data.get("NumPlanes", 0))) for data in lists)
    return max(by_size, listed)


def _times(pixels: Element) -> list[float]:
    """When each frame's first plane was taken; none, unless all up to the last are known."""
    by_frame = {
        int(plane.get("TheT", 0)): seconds(plane.get("DeltaT"), plane.get("DeltaTUnit", "s")) or 0
        for plane in pixels.iterfind("{*}Plane[@TheZ='0'][@TheC='0'][@DeltaT]")
    }
    complete = sorted(by_frame) == list(range(len(by_frame)))
    return [by_frame[frame] for frame in sorted(by_frame)] if complete else []


def calibration(image: Element) -> dict[str, Any]:
    """Fields of `Decoded`."""
    pixels = next(image.iterfind("{*}Pixels"))
    depth, down, right = (
        microns(pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "ZYX"
    )
    planned = seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    return {
        "pixel_size": both(down, right),
        "z_step": depth,
        **timing(_times(pixels), planned),
        "channel_names": tuple(each.get("Name", "") for each in pixels.iterfind("{*}Channel")),
    }


def unplaced(xml: str | None) -> dict[str, Any]:
    """The calibration in XML that does not say where the planes are, if it gives one."""
    with contextlib.suppress(ElementTree.ParseError, StopIteration):
        return calibration(next(ElementTree.fromstring(xml or "").iterfind("{*}Image")))
    return {}
