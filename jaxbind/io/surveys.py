"""From files to the images in them, each once, and with a name for its results."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxbind.errors import InputError
from jaxbind.io import decoders, fields, listing, namings
from jaxbind.io.decoders.contents import Scene


class Item(NamedTuple):
    """One image of a batch.

    Attributes:
        given: the file to open.
        number: among that file's scenes.
        title: the path of the scene's file within the batch.
        name: its results' path within their folder, without their endings.
        field: if it is made of a file for each channel; `given` is then the first of them.
    """

    given: Path
    number: int
    scene: Scene
    title: str = ""
    name: str = ""
    field: fields.Field | None = None

    @property
    def named_after(self) -> Path:
        return self.field.path if self.field else self.scene.path


@contextlib.contextmanager
def opened(item: Item) -> Iterator[list[Scene]]:
    """The scenes, ready to be read, of the file or files of an item. Its `number` says which."""
    if item.field:
        yield [item.scene]
    else:
        with decoders.opened(item.given) as scenes:
            yield scenes


def _items(paths: Sequence[Path], report: Callable[[str], object]) -> list[Item]:
    """A series over several files is taken once, whichever of them are given."""
    items: dict[tuple[tuple[Path, ...], str], Item] = {}
    covered: set[Path] = set()
    others: set[Path] = set()
    for path in paths:
        if path.resolve() in covered and path not in others:
            continue
        for number, scene in enumerate(decoders.listed(path)):
            files = tuple(file.resolve() for file in scene.files)
            items.setdefault((files, scene.name), Item(path, number, scene))
            covered.update(files)
            others |= scene.others
    if left := sorted(file for file in others if file.resolve() not in covered):
        more = f" and {len(left) - 1} more" * (len(left) > 1)
        report(f"{left[0]}{more}: part of the same acquisition, but not among the inputs")
    return list(items.values())


def _grouped(items: list[Item], how: bool | str, report: Callable[[str], object]) -> list[Item]:
    """With one item in the place of each field's files."""
    found = fields.group([fields.Member(*item[:3]) for item in items], how, report)
    return [
        Item(each.members[0].given, 0, each.scene, field=each)
        if isinstance(each, fields.Field)
        else Item(*each)
        for each in found
    ]


def survey(
    paths: Sequence[Path],
    root: Path,
    report: Callable[[str], object],
    mirror: bool,
    group_channels: bool | str | None = None,
) -> list[list[Item]]:
    """The images, by the file to open. With `mirror`, results lie in folders as the inputs do.

    `group_channels` is as `fields.group` takes it, or None for a command without that option.
    """
    items = _items(paths, report)
    if group_channels is not None:
        items = _grouped(items, group_channels, report)
    titles = [listing.within(item.scene.path, root) for item in items]
    sharing = defaultdict(list)
    for index, title in enumerate(titles):
        folder = Path(*(part for part in title.parent.parts if part != os.pardir))
        sharing[folder if mirror else Path()].append(index)
    for folder, indices in sharing.items():
        own = [items[index] for index in indices]
        names = listing.result_names([i.named_after for i in own], [i.scene.name for i in own])
        for index, name in zip(indices, names, strict=True):
            title = titles[index].as_posix()
            items[index] = items[index]._replace(title=title, name=str(folder / name))
    files = defaultdict(list)
    for item in items:
        files[item.given, item.scene.name if item.field else ""].append(item)
    return list(files.values())


def _with_its_field(path: Path, how: bool | str) -> list[Path]:
    """A file, and those beside it whose names differ only in the channel."""
    pattern = namings.compiled(how) if isinstance(how, str) else None

    def field(file: Path) -> str | None:
        parts = namings.split(listing.stem(file), file.suffix, pattern)
        return parts and parts.field

    beside = listing.find_images([path.parent]) if field(path) is not None else []
    return [path, *(file for file in beside if field(file) == field(path))]


def one_field(given: Any, how: bool | str) -> Scene:
    """The field that some files make up, or a folder's; or that to which one file belongs."""
    several = given if isinstance(given, list | tuple) else [given]
    if not several or not all(isinstance(each, str | os.PathLike) for each in several):
        raise InputError("group_channels joins files, so give a path or a list of paths")
    paths = [Path(each) for each in several]
    if missing := [path for path in paths if not path.exists()]:
        raise InputError(f"{missing[0]}: no such file or folder")
    if len(paths) == 1 and paths[0].is_file():
        paths = _with_its_field(paths[0], how)
    items = _grouped(_items(listing.find_images(paths), lambda _: None), how, lambda _: None)
    if len(items) > 1:
        raise InputError(f"{paths[0]}: these are {len(items)} fields; use jaxbind.segment_files")
    return items[0].scene
