"""GeoJSON as QuPath reads and writes it: in pixels, from the image's top left corner."""

import contextlib
import itertools
import json
import re
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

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
_NUCLEUS, _CELL = re.compile("(?i)nucle(us|i)"), re.compile("(?i)(whole.?)?cells?|cytoplasm")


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
    return loops


def _kind(feature: dict[str, Any]) -> str:
    """QuPath's type of object, which has been stored in three ways."""
    properties = feature.get("properties") or {}
    return str(properties.get("objectType") or properties.get("object_type") or feature.get("id"))


def _classes(feature: dict[str, Any]) -> list[str]:
    """An object's class. One that is derived from others has several names."""
    given = (feature.get("properties") or {}).get("classification") or []
    if isinstance(given, dict):
        given = given.get("names") or given.get("name") or []
    joined = ":".join(map(str, given)) if isinstance(given, list) else str(given)
    return [name.strip() for name in joined.split(":") if name.strip()]


class _Object(NamedTuple):
    outline: Outline
    group: str
    detected: bool

    @property
    def is_ignored(self) -> bool:
        """QuPath ignores every class that ends in a star."""
        return self.outline.holds == "cell" and bool(re.search(r"\*(:|$)", self.group))

    def unlabelled(self) -> "_Object":
        return self._replace(outline=self.outline._replace(holds="unlabelled"))


def _object(feature: dict[str, Any], number: int) -> _Object:
    properties, geometry = feature.get("properties") or {}, feature["geometry"]
    name, plane = str(properties.get("name") or number), geometry.get("plane") or {}
    place = int(plane.get("t", 0)), int(plane.get("z", 0))
    classes, detected = _classes(feature), _kind(feature) in _DETECTIONS
    outline = polygons.check(Outline(name, _loops(geometry, name), place, is_one=detected))
    lowered = {each.lower() for each in classes}
    if lowered & {"background", "background*"}:
        outline = outline._replace(holds="background")
    elif "ignore*" in lowered:
        outline = outline._replace(holds="unlabelled")
    return _Object(outline, ": ".join(classes), detected)


def _contents(objects: list[_Object]) -> dict[int, np.ndarray]:
    """For each annotation that was drawn around smaller objects, which those are."""
    corners = [np.concatenate(each.outline.loops) for each in objects]
    low, high = np.array([c.min(0) for c in corners]), np.array([c.max(0) for c in corners])
    sizes, places = (high - low).prod(1), np.array([each.outline.place for each in objects])
    is_cell = np.array([each.outline.holds == "cell" for each in objects])
    by_left = np.argsort(low[:, 0])
    lefts, contents = low[by_left, 0], {}
    for index in np.flatnonzero(is_cell & ~np.array([each.detected for each in objects])):
        near = by_left[slice(*np.searchsorted(lefts, [low[index, 0], high[index, 0]]))]
        boxed = (low[near] >= low[index]) & (high[near] <= high[index])
        same_plane = (places[near] == places[index]).all(1)
        others = near[boxed.all(1) & same_plane & is_cell[near] & (sizes[near] < sizes[index])]
        points = np.array([corners[other].mean(0) for other in others]).reshape(-1, 2)
        loops = objects[index].outline.loops
        crossed = sum(measure.points_in_poly(points, loop) for loop in loops)
        if len(inside := others[crossed % 2 == 1]):
            contents[int(index)] = inside
    return contents


def _nuclei_class(objects: list[_Object]) -> tuple[str, str] | None:
    """The inner and the outer class, if most objects of the one lie singly in one of the other."""
    holding: dict[tuple[str, str], list[int]] = defaultdict(list)
    for index, inside in _contents(objects).items():
        outer = objects[index]
        for inner, count in Counter(objects[other].group for other in inside).items():
            holding[inner, outer.group].append(count)
    totals = Counter(each.group for each in objects)
    for (inner, outer), counts in holding.items():
        is_named = bool(_NUCLEUS.search(inner) and _CELL.fullmatch(outer))
        singly = len(counts) > max(1, totals[inner] / 2) and np.median(counts) <= 1
        if is_named or singly and inner not in (outer, "") and not _CELL.fullmatch(inner):
            return inner, outer
    return None


def _frames(objects: list[_Object]) -> set[int]:
    """The annotations that were drawn around cells: around a detection, or several small ones."""
    sizes = [np.ptp(np.concatenate(each.outline.loops), axis=0).prod() for each in objects]
    large = 2 * np.quantile(sizes, 0.5, method="lower")
    return {
        index
        for index, inside in _contents(objects).items()
        if sizes[index] > large and (len(inside) > 1 or objects[inside[0]].detected)
    }


def read(path: Path) -> list[Outline]:
    """Each object's outline. Of a cell with a nucleus, it is the cell's."""
    features = [
        feature
        for feature in _features(texts.read_json(path))
        if feature["geometry"] and _kind(feature) not in _NO_CELLS
    ]
    objects = [_object(feature, number) for number, feature in enumerate(features, 1)]
    if ignored := sorted({each.group for each in objects if each.is_ignored}):
        note(path, f"left out what QuPath ignores too: {', '.join(map(repr, ignored))}")
        objects = [each for each in objects if not each.is_ignored]
    if len({each.group for each in objects}) > 1 and (nested := _nuclei_class(objects)):
        inner, outer = nested
        note(path, f"left out the class {inner!r}, whose objects lie in those of {outer!r}")
        # The cells cover their nuclei. One whose cell was not drawn is still no background.
        objects = [each.unlabelled() if each.group == inner else each for each in objects]
    frames = _frames(objects) if objects else set()
    if frames:
        note(path, f"left out {len(frames)} of its annotations, drawn around other objects")
    return [each.outline for index, each in enumerate(objects) if index not in frames]


def _geometry(cell: np.ndarray, corner: list[int]) -> dict[str, Any]:
    """A polygon for each piece: its closed outline, and then those of its holes."""
    pieces, parts = np.asarray(measure.label(cell, connectivity=1)), []
    for number in range(1, pieces.max() + 1):
        loops = sorted(polygons.trace(pieces == number), key=polygons.area, reverse=True)
        parts.append([(np.vstack([loop, loop[:1]]) + corner).tolist() for loop in loops])
    if len(parts) == 1:
        return {"type": "Polygon", "coordinates": parts[0]}
    return {"type": "MultiPolygon", "coordinates": parts}


@contextlib.contextmanager
def _writer(path: PathLike, like: Channels) -> Iterator[polygons.Add]:
    axes = like.axes
    if not polygons.is_time_and_depth(axes):
        if len(axes) > 4:
            raise InputError(f"GeoJSON has time and depth, not {len(axes) - 2} stack axes")
        axes = "TZYX"[-len(axes) :]
    separators = itertools.chain(["\n"], itertools.repeat(",\n"))

    def add(index: tuple[int, ...], number: int, geometry: dict[str, Any]) -> None:
        time, depth = polygons.time_and_depth(index, axes)
        plane = {"plane": {"c": -1, "z": depth, "t": time}} if index else {}
        feature = {
            "type": "Feature",
            "geometry": geometry | plane,
            "properties": {"objectType": "detection", "name": str(number)},
        }
        file.write(next(separators) + json.dumps(feature))

    with writing(path) as partial, partial.open("w", encoding="utf-8") as file:
        file.write(OPENING)
        yield add
        file.write("\n]}\n")


FORMAT = polygons.Format(_geometry, _writer)


def write_geojson(
    path: PathLike,
    labels: Integer[np.ndarray, "*stack h w"],
    like: Image | Channels | None = None,
) -> None:
    """Write each cell as a detection for QuPath. `read_mask` gives the same pixels back.

    `like` gives a stack's axes. Without it, one stack axis is depth, and two are time and depth.
    """
    FORMAT.write(path, labels, like)
