"""Pair images with their masks, and true labels with predicted ones, by their names."""

import contextlib
import dataclasses
import functools
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

from jaxbind.errors import InputError, InputWarning
from jaxbind.io import brushes, decoders, regions, surveys, texts
from jaxbind.io.decoders.contents import Scene
from jaxbind.io.decoders.plain import is_cellpose
from jaxbind.io.files import PathLike, note
from jaxbind.io.listing import (
    MASK_ENDING,
    THUMBNAIL,
    common_folder,
    files_in,
    find_images,
    is_by_product,
    is_folder,
    key,
    result_names,
    stem,
)

_DRAWN_SUFFIXES = regions.SUFFIXES | {brushes.SUFFIX}
_MASK_SUFFIXES = decoders.SUFFIXES | _DRAWN_SUFFIXES | {".h5"}  # ilastik's gets its advice


def _may_be_mask(path: Path) -> bool:
    """Many a `.json` beside an image holds only its metadata."""
    if path.suffix.lower() not in (".json", ".gz"):
        return True
    with contextlib.suppress(Exception):  # what cannot be opened does not look like GeoJSON
        return '"coordinates"' in texts.opening(path)
    return False


def _claim(path: Path) -> tuple[str, int]:
    """The name of the image that a file would be the mask of, and its rank among such, from 0."""
    name, drawn = stem(path), path.suffix.lower() in _DRAWN_SUFFIXES
    while drawn and Path(name).suffix.lower() in _MASK_SUFFIXES:
        name = stem(Path(name))  # QuPath and Labkit add their extension to the image's
    base = MASK_ENDING.sub("", name)
    if is_cellpose(path) or path.suffix.lower() == ".h5":
        return re.sub("(?i)_seg$", "", base), 4
    return base, int(drawn) if base != name else 3 - drawn


def _masks_in(folder: Path) -> list[Path]:
    """Without what Cellpose or jaxbind saved beside an image's labels."""
    paths = list(filter(_may_be_mask, files_in(folder, _MASK_SUFFIXES)))
    names = {key(name) for path in paths for name in (stem(path), _claim(path)[0])}
    return [path for path in paths if not is_by_product(path, names)]


def find_masks(given: PathLike, images: Collection[Path] = ()) -> dict[str, list[Path]]:
    """The candidates for each image's mask. Those named as masks outrank the others."""
    given = Path(given)
    if not given.exists():
        raise InputError(f"{given}: no such file or folder")
    paths = _masks_in(given) if is_folder(given) else [given]
    taken = {image.resolve() for image in images}
    ranked: dict[str, dict[int, list[Path]]] = defaultdict(lambda: defaultdict(list))
    for path in paths:
        shown = stem(path).endswith(("_outlines", "_edges")) or THUMBNAIL.search(path.stem)
        if not shown and path.resolve() not in taken:
            name, rank = _claim(path)
            ranked[key(name)][rank].append(path)
    return {name: ranks[min(ranks)] for name, ranks in ranked.items()}


def _only(candidates: list[Path]) -> Path:
    if len(candidates) > 1:
        raise InputError(
            f"{candidates[0]} and {candidates[1]} are both labels for one image; move one"
        )
    return candidates[0]


def _warn_of(paths: Sequence[Path | Scene], what: str) -> None:
    if paths:
        more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
        note(f"{paths[0]}{more}", f"{what}, so left out")


def _named_scenes(image: Path) -> dict[str, Scene]:
    """A file's scenes, if it has several, by the names that their results get."""
    named = {}
    for number, scene in enumerate(decoders.listed(image)):
        if scene.name:
            (name,) = result_names([scene.path], [scene.name])
            read = functools.partial(decoders.decode, image, number)
            named[key(name)] = dataclasses.replace(scene, read=read)
    return named


def _named_fields(images: list[Path], how: bool | str) -> dict[Path | Scene, list[str]]:
    """Each field of grouped files, with the names that its mask may have: its own, or a file's."""
    tell = functools.partial(warnings.warn, category=InputWarning, stacklevel=2)
    named: dict[Path | Scene, list[str]] = {}
    for items in surveys.survey(images, common_folder(images), tell, False, how):
        for item in items:
            if item.field:
                named[item.scene] = [item.name, *map(stem, item.scene.files)]
            else:
                named[item.given] = [stem(item.given)]
    return named


def pair_with_masks(
    images: PathLike, masks: PathLike, group_channels: bool | str = False
) -> list[tuple[Path | Scene, Path]]:
    """Pair `a.tif` with `a.png`, `a_masks.tif` or `a_labels.tif`. Two files always pair."""
    if not Path(images).exists():
        raise InputError(f"{images}: no such file or folder")
    found = find_images([images])
    candidates = find_masks(masks, found)
    if not is_folder(Path(images)) and not is_folder(Path(masks)):
        if group_channels:
            return [(surveys.one_field(images, group_channels), Path(masks))]
        scene = _named_scenes(Path(images)).get(key(_claim(Path(masks))[0]))
        return [(scene or Path(images), Path(masks))]
    named = {image: [stem(image)] for image in found}
    if group_channels:
        named = _named_fields(found, group_channels)
    if len(named) == 1 and list(candidates) == ["roiset"]:
        return [(next(iter(named)), _only(candidates["roiset"]))]
    pairs, alone = [], []
    for image, names in named.items():
        parts = {name: image for name in map(key, names) if name in candidates}
        if not parts and isinstance(image, Path):
            parts = _named_scenes(image)
        own = defaultdict(list)
        for name, part in parts.items():
            own[part] += candidates.get(name, [])
        own = [(part, _only(paths)) for part, paths in own.items() if paths]
        pairs += own
        alone += [] if own else [image]
    if not pairs:
        raise InputError(
            f"{masks}: no mask is named like an image in {images}; "
            f"{found[0].name} needs one such as {next(iter(named.values()))[0]}_masks.tif"
        )
    counts = Counter(mask for _, mask in pairs)
    if shared := [image for image, mask in pairs if counts[mask] > 1]:
        raise InputError(f"{shared[0]} and {shared[1]} share a name, and so a mask; rename one")
    _warn_of(alone, "no mask has this name")
    _warn_of(
        [m[0] for m in candidates.values() if not set(m) & set(counts)],
        "no image has this name",
    )
    return pairs


def pair_predictions(truth: PathLike, predicted: PathLike) -> list[tuple[Path, Path]]:
    """Pair true and predicted labels by name. Two files always pair."""
    true, found = find_masks(truth), find_masks(predicted)
    if not is_folder(Path(truth)) and not is_folder(Path(predicted)):
        return [(Path(truth), Path(predicted))]
    pairs = [(_only(true[name]), _only(found[name])) for name in true if name in found]
    if not pairs:
        raise InputError(f"{predicted}: no labels here are named like those in {truth}")
    _warn_of([paths[0] for name, paths in true.items() if name not in found], "has no prediction")
    _warn_of([paths[0] for name, paths in found.items() if name not in true], "has no true labels")
    return pairs
