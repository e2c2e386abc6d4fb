"""The sizes and names that a TIFF gives, if it is not OME's."""

import re
from typing import Any

import tifffile

from jaxbind.io.decoders.contents import both, microns, seconds
from jaxbind.io.files import SIGNATURE

_PRINTERS = 72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 400, 600, 1200  # dpi
_LARGEST_PIXEL = 250  # µm; a resolution in centimetres that is coarser is a screen's
_LARGEST_PIXEL_IN_INCHES = 20  # µm; programs that know no size write any dpi, but no finer one
_APERIO_SIZE = re.compile(r"\|\s*MPP\s*=\s*([\d.]+)")
_POSITION_LABEL = re.compile(r"[czt]:\d+")  # as Bio-Formats labels planes: "c:1/3 z:2/9 - a.czi"


def _is_for_print(per_unit: float, unit: Any) -> bool:
    """Whether a resolution is a printer's or a screen's setting, and no calibration."""
    if unit == "inch":
        return 25400 / per_unit > _LARGEST_PIXEL_IN_INCHES
    usual = any(abs(2.54 * per_unit / dpi - 1) < 0.005 for dpi in _PRINTERS)
    return unit == "cm" and (usual or 1e4 / per_unit > _LARGEST_PIXEL)


def _pixel_size(page: tifffile.TiffPage, described: dict[str, Any]) -> tuple[float, float] | None:
    if page.is_svs and (stated := _APERIO_SIZE.search(page.description)):
        return both(microns(stated[1], "um"), microns(stated[1], "um"))
    if "XResolution" not in page.tags or min(page.resolution) <= 0:
        return None
    across, down = page.resolution
    unit = described.get("unit") or {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit)
    if _is_for_print(across, unit) and not page.software.startswith(SIGNATURE):
        return None
    return both(microns(1 / down, described.get("yunit", unit)), microns(1 / across, unit))


def _metaseries(plane: dict[str, Any]) -> dict[str, Any]:
    unit = plane.get("spatial-calibration-state") and plane.get("spatial-calibration-units")
    down, right = (microns(plane.get(f"spatial-calibration-{axis}"), unit) for axis in "yx")
    name = str(plane.get("_IllumSetting_", ""))
    return {"pixel_size": both(down, right), "channel_names": (name,)}


def _slice_names(described: dict[str, Any]) -> tuple[str, ...]:
    """ImageJ labels every plane. A label names a channel if that channel's planes agree on it."""
    labels = described.get("Labels")
    if not isinstance(labels, list | tuple):
        return ()
    lines = [str(label).partition("\n")[0].strip() for label in labels]
    lines = ["" if _POSITION_LABEL.match(line) else line for line in lines]
    count = int(described.get("channels", 1))
    if count == 1:  # the slices may yet be taken for channels
        return tuple(lines)
    names = [set(lines[channel::count]) - {""} for channel in range(min(count, len(lines)))]
    return tuple(own.pop() if len(own) == 1 else "" for own in names)


def of(tiff: tifffile.TiffFile, page: tifffile.TiffPage) -> dict[str, Any]:
    """Fields of `Decoded`, from MetaMorph's description, ImageJ's, or the resolution tags."""
    if tiff.is_metaseries:
        return _metaseries((tiff.metaseries_metadata or {}).get("PlaneInfo", {}))
    described = tiff.imagej_metadata or (tiff.shaped_metadata or [{}])[0]
    depth_unit = described.get("zunit", described.get("unit"))
    size = _pixel_size(page, described if tiff.is_imagej else {})
    # ImageJ leaves out a spacing of 1. Our labels leave out one that is not known.
    implied = tiff.is_imagej and size and not page.software.startswith(SIGNATURE)
    return {
        "pixel_size": size,
        "z_step": microns(described.get("spacing", 1 if implied else None), depth_unit),
        "frame_interval": seconds(described.get("finterval"), described.get("tunit", "s")),
        "channel_names": _slice_names(described),
    }
