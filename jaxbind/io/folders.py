"""Find the images in folders, name their results, and pair them with masks."""

import contextlib
import os
import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from jaxbind.errors import InputError, InputWarning
from jaxbind.io import brushes, decoders, regions, texts
from jaxbind.io.files import PathLike

_MASK_ENDING = re.compile(r"[_\-. ](cp_masks|masks?|labels?|rois|roiset)$", re.IGNORECASE)
_RESULT_ENDING = re.compile(r"_(labels|outlines|edges|turns)$")
_DRAWN_SUFFIXES = regions.SUFFIXES | {brushes.SUFFIX}
_PICTURE_SUFFIXES = {".bmp", ".gif", ".webp", ".jp2"}  # not read, yet not passed over in silence


def _stem(path: Path) -> str:
    """The name without its extensions. QuPath and Labkit add theirs to the image's whole name."""
    stem = path.stem
    if path.suffix.lower() in _DRAWN_SUFFIXES:
        while Path(stem).suffix.lower() in decoders.SUFFIXES | _DRAWN_SUFFIXES:
            stem = Path(stem).stem
    return re.sub(r"\.ome$", "", stem, flags=re.IGNORECASE)


def _key(name: str) -> str:
    """Names that some file system would take for one."""
    return unicodedata.normalize("NFC", name).casefold()


def _list(folder: Path, suffixes: set[str]) -> list[Path]:
    return sorted(
        path
        for path in folder.iterdir()
        if path.suffix.lower() in suffixes and not path.name.startswith(".") and not path.is_dir()
    )


def find_images(
    inputs: Iterable[PathLike], report: Callable[[str], object] = lambda _: None
) -> list[Path]:
    """The files named, and the images in the folders named, without their masks and results."""
    found: dict[Path, Path] = {}
    for given in map(Path, inputs):
        paths = [given]
        if given.is_dir():
            listed = _list(given, decoders.SUFFIXES | decoders.VENDOR_SUFFIXES | _PICTURE_SUFFIXES)
            paths = _without_companions(listed)
            if len(paths) < len(listed):
                report(
                    f"{given}: left out {len(listed) - len(paths)} files named as masks or results"
                )
            if not paths:
                raise InputError(f"{given}: holds no TIFF, PNG, JPEG or .npy image")
        found |= {path.resolve(): path for path in paths if path.resolve() not in found}
    return list(found.values())


def _without_companions(paths: list[Path]) -> list[Path]:
    """Leave out a file named as the mask or the result of another in the same folder."""
    names = {_key(name) for path in paths for name in (_stem(path), _long_name(path))}
    bases = [_RESULT_ENDING.sub("", _stem(path)) for path in paths]
    bases = [
        _MASK_ENDING.sub("", base) if base == _stem(path) else base
        for path, base in zip(paths, bases, strict=True)
    ]
    return [
        path
        for path, base in zip(paths, bases, strict=True)
        if base == _stem(path) or _key(base) not in names
    ]


def _long_name(path: Path) -> str:
    return f"{_stem(path)}_{path.suffix[1:]}"


def result_names(paths: Sequence[Path]) -> list[str]:
    """Each input's stem; where two share one, with its extension or folder added."""
    names = [_stem(path) for path in paths]
    for longer in (_long_name, lambda path: f"{path.resolve().parent.name}_{_long_name(path)}"):
        counts = Counter(map(_key, names))
        names = [
            longer(path) if counts[_key(name)] > 1 else name
            for path, name in zip(paths, names, strict=True)
        ]
    counts = Counter(map(_key, names))
    if clashing := [
        str(path) for path, name in zip(paths, names, strict=True) if counts[_key(name)] > 1
    ]:
        raise InputError(
            f"{' and '.join(clashing[:2])} would get the same results' names; rename one"
        )
    return names


def _may_be_mask(path: Path) -> bool:
    """Many a `.json` beside an image holds only its metadata."""
    if path.suffix.lower() not in (".json", ".gz"):
        return True
    with contextlib.suppress(Exception):  # what cannot be opened does not look like GeoJSON
        return '"coordinates"' in texts.opening(path)
    return False


def find_masks(given: PathLike) -> dict[str, list[Path]]:
    """The candidates for each image's mask. Those named as masks outrank the others."""
    given = Path(given)
    if not given.exists():
        raise InputError(f"{given}: no such file or folder")
    ranked: dict[str, dict[int, list[Path]]] = defaultdict(lambda: defaultdict(list))
    paths = [given]
    if given.is_dir():
        paths = filter(_may_be_mask, _list(given, decoders.SUFFIXES | _DRAWN_SUFFIXES))
    for path in paths:
        if not _stem(path).endswith(("_outlines", "_edges")):
            base = _MASK_ENDING.sub("", _stem(path))
            rank = 2 if base == _stem(path) else int(path.suffix.lower() in _DRAWN_SUFFIXES)
            ranked[_key(base)][rank].append(path)
    return {key: ranks[min(ranks)] for key, ranks in ranked.items()}


def _only(candidates: list[Path]) -> Path:
    if len(candidates) > 1:
        raise InputError(
            f"{candidates[0]} and {candidates[1]} are both labels for one image; move one"
        )
    return candidates[0]


def _warn_of(paths: list[Path], what: str) -> None:
    if paths:
        more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
        warnings.warn(f"{paths[0]}{more}: {what}, so left out", InputWarning, stacklevel=3)


def pair_with_masks(images: PathLike, masks: PathLike) -> list[tuple[Path, Path]]:
    """Pair `a.tif` with `a.png`, `a_masks.tif` or `a_labels.tif`. Two files always pair."""
    if not Path(images).exists():
        raise InputError(f"{images}: no such file or folder")
    found, candidates = find_images([images]), find_masks(masks)
    if Path(images).is_file() and Path(masks).is_file():
        return [(Path(images), Path(masks))]
    if len(found) == 1 and list(candidates) == ["roiset"]:
        return [(found[0], _only(candidates["roiset"]))]
    pairs, alone = [], []
    for image in found:
        own = [m for m in candidates.get(_key(_stem(image)), []) if not os.path.samefile(m, image)]
        if own:
            pairs.append((image, _only(own)))
        else:
            alone.append(image)
    if not pairs:
        raise InputError(
            f"{masks}: no mask is named like an image in {images}; "
            f"{found[0].name} needs one such as {_stem(found[0])}_masks.tif"
        )
    counts = Counter(mask for _, mask in pairs)
    if shared := [image for image, mask in pairs if counts[mask] > 1]:
        raise InputError(f"{shared[0]} and {shared[1]} share a name, and so a mask; rename one")
    _warn_of(alone, "no mask has this name")
    _warn_of(
        [m[0] for m in candidates.values() if not set(m) & {*counts, *found}],
        "no image has this name",
    )
    return pairs


def pair_predictions(truth: PathLike, predicted: PathLike) -> list[tuple[Path, Path]]:
    """Pair true and predicted labels by name. Two files always pair."""
    true, found = find_masks(truth), find_masks(predicted)
    if Path(truth).is_file() and Path(predicted).is_file():
        return [(Path(truth), Path(predicted))]
    pairs = [(_only(true[key]), _only(found[key])) for key in true if key in found]
    if not pairs:
        raise InputError(f"{predicted}: no labels here are named like those in {truth}")
    _warn_of([paths[0] for key, paths in true.items() if key not in found], "has no prediction")
    _warn_of([paths[0] for key, paths in found.items() if key not in true], "has no true labels")
    return pairs
