"""From files to the images in them, each once, and with a name for its results."""

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxbind.io import decoders, listing
from jaxbind.io.decoders.contents import Scene


class Item(NamedTuple):
    """One image of a batch.

    Attributes:
        given: the file to open.
        number: among that file's scenes.
        title: the path of the scene's file within the batch.
        name: its results' path within their folder, without their endings.
    """

    given: Path
    number: int
    scene: Scene
    title: str = ""
    name: str = ""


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


def survey(
    paths: Sequence[Path], root: Path, report: Callable[[str], object], mirror: bool
) -> list[list[Item]]:
    """The images, by the file to open. With `mirror`, results lie in folders as the inputs do."""
    items = _items(paths, report)
    titles = [listing.within(item.scene.path, root) for item in items]
    sharing = defaultdict(list)
    for index, title in enumerate(titles):
        folder = Path(*(part for part in title.parent.parts if part != os.pardir))
        sharing[folder if mirror else Path()].append(index)
    for folder, indices in sharing.items():
        scenes = [items[index].scene for index in indices]
        names = listing.result_names([s.path for s in scenes], [s.name for s in scenes])
        for index, name in zip(indices, names, strict=True):
            title = titles[index].as_posix()
            items[index] = items[index]._replace(title=title, name=str(folder / name))
    files = defaultdict(list)
    for item in items:
        files[item.given].append(item)
    return list(files.values())
