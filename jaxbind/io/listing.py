"""Find the images in folders, and name their results."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from pathlib import Path

from jaxbind.errors import InputError
from jaxbind.io import decoders, namings, results
from jaxbind.io.decoders.ngff import is_zarr
from jaxbind.io.decoders.plain import is_cellpose
from jaxbind.io.files import PathLike

MASK_ENDING = re.compile(r"[_\-. ](cp_masks|masks?|labels?|rois|roiset)$", re.IGNORECASE)
_CELLPOSE_ENDING = re.compile(r"_((cp_)?(flows|cellprob|dP|outlines)|cp_output)(_cp_masks)?$")
_RESULT_ENDING = re.compile(r"_(labels|outlines|edges|turns)$")
_FURTHER_ENDING = re.compile(r"_(nuclei|tracked)$")
THUMBNAIL = re.compile(r"_thumb(nail)?([0-9a-f-]{36})?(_[st]\d+)*$", re.IGNORECASE)
_LONGEST_SCENE_NAME = 60

Report = Callable[[str], object]


def stem(path: Path) -> str:
    return re.sub(r"\.ome$", "", path.stem, flags=re.IGNORECASE)


def key(name: str) -> str:
    """Names that some file system would take for one."""
    return unicodedata.normalize("NFC", name).casefold()


def is_folder(path: Path) -> bool:
    """An OME-Zarr is a folder on disk, but an image to its owner."""
    return path.is_dir() and not is_zarr(path)


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith("."))


def files_in(folder: Path, suffixes: set[str]) -> list[Path]:
    return [
        path
        for path in _visible(folder)
        if (is_zarr(path) if path.is_dir() else path.suffix.lower() in suffixes)
    ]


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """A folder and all below it, each once even if links lead round in a circle."""
    if folder.resolve() not in seen:
        seen.add(folder.resolve())
        yield folder
        for below in filter(is_folder, _visible(folder)):
            yield from _walk(below, seen)


def is_by_product(path: Path, names: Container[str]) -> bool:
    """Whether Cellpose or jaxbind saved it beside an image's labels. `names` are the folder's keys.

    Users name their own images `a_nuclei.tif` too, so ours is known by its signature.
    """
    name = stem(path)
    if (base := _CELLPOSE_ENDING.sub("", name)) != name:
        return key(base) in names
    if name.endswith("_tracks"):
        return key(name.removesuffix("tracks") + "tracked") in names
    return bool(_FURTHER_ENDING.search(name)) and results.is_ours(path)


def _without_companions(paths: list[Path]) -> list[Path]:
    """Leave out the files of a folder that are named as another's mask, or as results."""
    names = {key(name) for path in paths for name in (stem(path), _long_name(path))}
    fields = (namings.split(stem(path)) for path in paths if not MASK_ENDING.search(stem(path)))
    names |= {key(parts.field) for parts in fields if parts}

    def is_companion(path: Path) -> bool:
        if is_by_product(path, names):
            return True
        if (base := _RESULT_ENDING.sub("", stem(path))) != stem(path):
            return key(base) in names or {key(base) + "_labels", key(base) + "_outlines"} <= names
        base = path.stem[: -len("_seg")] if is_cellpose(path) else MASK_ENDING.sub("", base)
        return base != stem(path) and key(base) in names

    return [path for path in paths if not is_companion(path)]


def _images_in(folder: Path, report: Report, recursive: bool, out: Path | None) -> list[Path]:
    images, left, unread = [], [], []
    for each in _walk(folder, set()) if recursive else [folder]:
        listed = files_in(each, decoders.SUFFIXES | decoders.UNREAD_SUFFIXES)
        kept = _without_companions(listed)
        images += kept
        left += set(listed) - set(kept)
        unread += filter(Path.is_file, files_in(each, decoders.OTHER_SUFFIXES))
    if unread:
        more = f" and {len(unread) - 1} more" * (len(unread) > 1)
        report(f"{folder}: passed over {unread[0].name}{more}, of a kind that is not read")
    if left:
        pickles = ", Cellpose's _seg.npy among them" * any(map(is_cellpose, left))
        files = "1 file" if len(left) == 1 else f"{len(left)} files"
        report(f"{folder}: left out {files} named as masks or results{pickles}")
    below = [] if recursive else list(filter(is_folder, _visible(folder)))
    below = [each for each in below if out is None or each.resolve() != out.resolve()]
    advice = "; to segment what is in its subfolders, pass --recursive" * bool(below)
    if not images:
        raise InputError(f"{folder}: holds no {decoders.KINDS} image{advice}")
    if below:
        more = f" and {len(below) - 1} more" * (len(below) > 1)
        report(f"{folder}: passed over {below[0].name}{more}{advice}")
    return images


def find_images(
    inputs: Iterable[PathLike],
    report: Report = lambda _: None,
    *,
    recursive: bool = False,
    out: Path | None = None,
) -> list[Path]:
    """The files named, and the images in the folders named; no masks, results or thumbnails."""
    found: dict[Path, Path] = {}
    for given in map(Path, inputs):
        for path in _images_in(given, report, recursive, out) if is_folder(given) else [given]:
            found.setdefault(path.resolve(), path)
    images = [path for path in found.values() if not THUMBNAIL.search(path.stem)]
    if 0 < len(images) < len(found):
        example = next(path for path in found.values() if THUMBNAIL.search(path.stem))
        report(f"passed over {len(found) - len(images)} thumbnails, such as {example}")
    return images or list(found.values())


def _absolute(path: Path) -> Path:
    """Links are not followed: the path that its owner sees is the one that tells."""
    return Path(os.path.abspath(path))


def common_folder(inputs: Sequence[Path]) -> Path:
    """The deepest folder that holds all the inputs."""
    homes = [_absolute(path) if is_folder(path) else _absolute(path).parent for path in inputs]
    return Path(*os.path.commonprefix([home.parts for home in homes]))


def within(path: Path, folder: Path) -> Path:
    """The path from a folder; or from the drive, if the file lies elsewhere."""
    path = _absolute(path)
    return path.relative_to(folder if path.is_relative_to(folder) else path.anchor)


def _long_name(path: Path) -> str:
    return f"{stem(path)}_{path.suffix[1:]}"


def _name(path: Path, scene: str, length: int) -> str:
    """With a `length` of 1 the extension is added, and with each further step a folder."""
    path = _absolute(path)
    above = path.parts[1:-1][-(length - 1) :] if length > 1 else ()
    parts = [*above, _long_name(path) if length else stem(path)]
    if scene:
        parts.append(re.sub(r"[^\w-]+", "-", scene).strip("-")[-_LONGEST_SCENE_NAME:])
    return "_".join(parts)


def result_names(paths: Sequence[Path], scenes: Sequence[str] | None = None) -> list[str]:
    """Each input's stem and scene; where two share one, with as much of the path as parts them."""
    scenes = scenes or [""] * len(paths)
    lengths, longest = [0] * len(paths), max((len(_absolute(p).parts) for p in paths), default=0)
    while True:
        names = list(map(_name, paths, scenes, lengths))
        counts = Counter(map(key, names))
        clashing = [index for index, name in enumerate(names) if counts[key(name)] > 1]
        if not clashing:
            return names
        if max(lengths) > longest:
            both = " and ".join(f"{paths[i]} {scenes[i]}".strip() for i in clashing[:2])
            raise InputError(f"{both} would get the same results' names; rename one")
        for index in clashing:
            lengths[index] += 1
