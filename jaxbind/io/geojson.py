"""GeoJSON as QuPath reads and writes it: in pixels, from the image's top left corner."""

import contextlib
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Integer
from skimage import measure

from jaxbind.errors import InputError
from jaxbind.io import polygons, texts
from jaxbind.io.files import SIGNATURE, PathLike, note, writing
from jaxbind.io.images import Channels, Image
from jaxbind.io.polygons import Loop, Outline

SUFFIXES = {".geojson", ".json", ".gz"}
OPENING = f'{{"type": "FeatureCollection", "software": "{SIGNATURE}", "features": ['
_NO_CELLS = {"root", "tile", "tmaCore", "PathRootObject", "PathTileObject", "TMACoreObject"}
_DETECTIONS = {"cell", "detection", "PathCellObject", "PathDetectionObject"}


def is_geojson(path: Path) -> bool:
    """By its name, or for an archive by the names in it."""
    if path.suffix.lower() == ".zip":
        with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            endings = {Path(name).suffix.lower() for name in archive.namelist()}
            return ".roi" not in endings and bool(endings & {".geojson", ".json"})
    return path.suffix.lower() in SUFFIXES


def _features(node: Any) -> Iterator[dict[str, Any]]:
    """Every feature in a collection, a list, a hierarchy or a bare geometry."""
    if isinstance(node, list):
        for child in node:
            yield from _features(child)
    elif not isinstance(node, dict):
        raise InputError("is JSON, but not GeoJSON")
    elif "features" in node:
        yield from _features(node["features"])
    elif "geometry" in node:
        yield node
        yield from _features((node.get("properties") or {}).get("childObjects", []))
    elif "coordinates" in node or "geometries" in node:
        yield {"geometry": node}
    else:
        raise InputError("is JSON, but not GeoJSON; in QuPath use File > Export objects as GeoJSON")


def _loops(geometry: dict[str, Any], name: str) -> list[Loop]:
    kind = geometry["type"]
    if kind == "GeometryCollection":
        return [loop for part in geometry["geometries"] for loop in _loops(part, name)]
    if kind not in ("Polygon", "MultiPolygon"):
        raise InputError(f"region {name!r} is a {kind}, with no area; outline each cell")
    parts = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
    loops = [np.array(ring, float)[:, :2] for part in parts for ring in part if ring]
    if not all(np.isfinite(loop).all() for loop in loops):
        raise InputError(f"region {name!r} has a corner that is no number")
    return loops


def _kind(feature: dict[str, Any]) -> str:
    """QuPath's type of object, which has been stored in three ways."""
    properties = feature.get("properties") or {}
    return str(properties.get("objectType") or properties.get("object_type") or feature.get("id"))


def _outline(feature: dict[str, Any], number: int) -> Outline:
    properties, geometry = feature.get("properties") or {}, feature["geometry"]
    name, plane = str(properties.get("name") or number), geometry.get("plane") or {}
    place = int(plane.get("t", 0)), int(plane.get("z", 0))
    group = properties.get("classification")
    group = str(group.get("name") if isinstance(group, dict) else group).lower()
    outline = Outline(name, _loops(geometry, name), place)
    if group == "background":
        return outline._replace(holds="background")
    return outline._replace(holds="unlabelled") if group == "ignore*" else outline


def _frames(outlines: list[Outline], detected: np.ndarray) -> set[int]:
    """The annotations that were drawn around cells: around a detection, or several small ones."""
    corners = [np.concatenate(outline.loops) for outline in outlines]
    low, high = np.array([c.min(0) for c in corners]), np.array([c.max(0) for c in corners])
    sizes, places = (high - low).prod(1), np.array([outline.place for outline in outlines])
    is_cell = np.array([outline.holds == "cell" for outline in outlines])
    large = sizes > 2 * np.quantile(sizes, 0.5, method="lower")
    frames = set()
    for index in np.flatnonzero(is_cell & ~detected & large):
        boxed = (low >= low[index]) & (high <= high[index]) & (places == places[index])
        others = np.flatnonzero(boxed.all(1) & is_cell & (sizes < sizes[index]))
        points = np.array([corners[other].mean(0) for other in others]).reshape(-1, 2)
        crossed = sum(measure.points_in_poly(points, loop) for loop in outlines[index].loops)
        inside = others[crossed % 2 == 1]
        if len(inside) > 1 or detected[inside].any():
            frames.add(int(index))
    return frames


def read(path: Path) -> list[Outline]:
    """Each object's outline. Of a cell with a nucleus, it is the cell's."""
    features = [
        feature
        for feature in _features(texts.read_json(path))
        if feature["geometry"] and _kind(feature) not in _NO_CELLS
    ]
    outlines = [_outline(feature, number) for number, feature in enumerate(features, 1)]
    detected = np.array([_kind(feature) in _DETECTIONS for feature in features])
    if empty := [outline.name for outline in outlines if not outline.loops]:
        raise InputError(f"region {empty[0]!r} has no corners")
    frames = _frames(outlines, detected) if outlines else set()
    if frames:
        note(path, f"left out {len(frames)} of its annotations, drawn around other objects")
    return [outline for index, outline in enumerate(outlines) if index not in frames]


def _geometry(cell: np.ndarray, corner: list[int]) -> dict[str, Any]:
    """A polygon for each piece: its closed outline, and then those of its holes."""
    pieces, parts = np.asarray(measure.label(cell, connectivity=1)), []
    for number in range(1, pieces.max() + 1):
        loops = sorted(polygons.trace(pieces == number), key=polygons.area, reverse=True)
        parts.append([(np.vstack([loop, loop[:1]]) + corner).tolist() for loop in loops])
    if len(parts) == 1:
        return {"type": "Polygon", "coordinates": parts[0]}
    return {"type": "MultiPolygon", "coordinates": parts}


def write_geojson(
    path: PathLike,
    labels: Integer[np.ndarray, "*stack h w"],
    like: Image | Channels | None = None,
) -> None:
    """Write each cell as a detection for QuPath. `read_mask` gives the same pixels back.

    `like` gives a stack's axes. Without it, one stack axis is depth, and two are time and depth.
    """
    axes = like.axes if like else ""
    if not polygons.is_time_and_depth(axes):
        if labels.ndim > 4:
            raise InputError(f"GeoJSON has time and depth, not {labels.ndim - 2} stack axes")
        axes = "TZYX"[-labels.ndim :]
    with writing(path) as partial, partial.open("w", encoding="utf-8") as file:
        file.write(OPENING)
        separator = "\n"
        for index in np.ndindex(labels.shape[:-2]):
            time, depth = polygons.time_and_depth(index, axes)
            plane = {"plane": {"c": -1, "z": depth, "t": time}} if index else {}
            for number, cell, corner in polygons.cells(labels[index]):
                feature = {
                    "type": "Feature",
                    "geometry": _geometry(cell, corner) | plane,
                    "properties": {"objectType": "detection", "name": str(number)},
                }
                file.write(separator + json.dumps(feature))
                separator = ",\n"
        file.write("\n]}\n")
