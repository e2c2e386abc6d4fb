"""Find the movies among files and folders, and the images of each."""

import os
from collections.abc import Sequence
from pathlib import Path

from jaxbind.errors import InputError
from jaxbind.io import decoders, listing
from jaxbind.tasks.tracking.api import table_beside
from jaxbind.tasks.tracking.movies import Source, holds_frames, label_files


def _tracked_in(folder: Path) -> list[Path]:
    return [
        path for path in listing.files_in(folder, decoders.SUFFIXES) if table_beside(path).exists()
    ]


def find_movies(given: Sequence[Path], volume: bool, tracked: bool = False) -> list[Path]:
    """Each file, each folder of frames, and the movies in other folders; in those, if `tracked`,
    the ones with a lineage table."""
    found: list[Path] = []
    for path in given:
        if not listing.is_folder(path):
            found.append(path)
        elif tracked and (with_tables := _tracked_in(path)):
            found += with_tables
        else:
            found += [path] if holds_frames(path, volume) else label_files(path)
    return list({path.resolve(): path for path in found}.values())


def _base(path: Path) -> str:
    return listing.key(listing.MASK_ENDING.sub("", listing.stem(path).removesuffix("_tracked")))


def images_for(movie: Path, images: Source | None, movies: Sequence[Path]) -> Source | None:
    """The images of one of the `movies`: those given, or from a folder the file of its name."""
    is_folder = isinstance(images, str | os.PathLike) and listing.is_folder(Path(images))
    if images is None or (len(movies) == 1 and (not is_folder or listing.is_folder(movie))):
        return images
    if not is_folder:
        raise InputError("for several movies, --images must be a folder; they are paired by name")
    folder = Path(images)  # pyright: ignore[reportArgumentType]
    for path in listing.find_images([folder]):
        if listing.key(listing.stem(path)) == _base(movie) and path.resolve() != movie.resolve():
            return path
    raise InputError(f"{folder}: has no image named like {movie.name}")
