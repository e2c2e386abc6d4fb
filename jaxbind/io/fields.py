"""One field from several files, each of which holds one of its channels."""

import contextlib
import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io import decoders, listing, namings
from jaxbind.io.decoders.contents import Decoded, Pyramid, Scene, Window
from jaxbind.io.files import about, check_size
from jaxbind.io.images import Channels, all_channels


class Member(NamedTuple):
    """A scene, with the file to open for it and its number there."""

    given: Path
    number: int
    scene: Scene


class Field(NamedTuple):
    """The files of one field, in the order of their channels.

    Attributes:
        path: what the files' paths share; the results are named after it.
        channels: as the files' names give them.
        expected: the channels that the fields beside it have.
    """

    path: Path
    members: tuple[Member, ...]
    channels: tuple[str, ...]
    expected: tuple[str, ...]

    @property
    def scene(self) -> Scene:
        first, files = self.members[0].scene, tuple(member.given for member in self.members)
        return Scene(first.path, self._read, first.name, files, pyramid=self._pyramid)

    def _check_complete(self) -> None:
        """Without one of its files, the channels after it would take the wrong numbers."""
        for index in range(1, len(self.channels)):
            if self.channels[index] == self.channels[index - 1]:
                both = " and ".join(m.given.name for m in self.members[index - 1 : index + 1])
                raise InputError(
                    f"{both} are both channel {self.channels[index]} of one field; move one, "
                    "or give --group-channels a pattern that matches only the channel"
                )
        if lacking := [name for name in self.expected if name not in self.channels]:
            raise InputError(
                f"its field has no file for channel {lacking[0]}, as others in its folder have; "
                "if it never had one, give its files in a run of their own"
            )

    def _names(self, of_files: Sequence[Sequence[str]]) -> tuple[str, ...]:
        own = tuple(name for names in of_files for name in names if name)
        return own if len(set(own)) == len(self.members) else self.channels

    @contextlib.contextmanager
    def _pyramids(self) -> Iterator[list[Pyramid]]:
        """Of the files that have one."""
        with contextlib.ExitStack() as files:
            scenes = [files.enter_context(decoders.opened(m.given))[m.number] for m in self.members]
            yield [pyramid for scene in scenes if (pyramid := scene.pyramid())]

    def _read_window(self, level: int, window: Window) -> Decoded:
        with self._pyramids() as pyramids:
            parts = [pyramid.read(level, window[1:]) for pyramid in pyramids[window[0]]]
        return parts[0]._replace(
            pixels=np.stack([part.pixels for part in parts]),
            axes="C" + parts[0].axes,
            channel_names=self._names([part.channel_names for part in parts]),
        )

    def _check_files(self) -> None:
        with about(self.scene):
            self._check_complete()
        with self._pyramids() as pyramids:
            for pyramid in pyramids:
                pyramid.check()

    def _pyramid(self) -> Pyramid | None:
        """If all its files are alike, and have no channels or colours of their own."""
        with self._pyramids() as pyramids:
            forms = {(tuple(pyramid.shapes), pyramid.axes) for pyramid in pyramids}
        if len(pyramids) < len(self.members) or len(forms) > 1:
            return None
        levels, axes = forms.pop()
        if any(size > 1 and axis in "CS" for size, axis in zip(levels[0], axes, strict=False)):
            return None
        stacked = [(len(self.members), *shape) for shape in levels]
        return Pyramid(stacked, "C" + axes, self._read_window, self._check_files)

    def _read(self) -> Decoded:
        with about(self.scene):
            self._check_complete()
        parts = [_one_channel(member) for member in self.members]
        first = parts[0]
        with about(self.scene):
            for member, part in zip(self.members, parts, strict=True):
                if (part.shape, part.axes) != (first.shape, first.axes):
                    own, other = (" x ".join(map(str, each.shape)) for each in (first, part))
                    raise InputError(
                        f"is {own} ({first.axes}), but its channel {member.given.name} is "
                        f"{other} ({part.axes})"
                    )
            check_size(first.shape[-2:], sum(part.pixels.nbytes for part in parts))
        return Decoded(
            np.concatenate([part.pixels for part in parts], -3),
            first.axes[:-2] + "CYX",
            first.pixel_size,
            first.z_step,
            first.frame_interval,
            channel_names=self._names([part.names for part in parts]),
            times=first.times,
            orientation=first.orientation,
        )


def _one_channel(member: Member) -> Channels:
    """Of a channel that was saved in the colour of its dye, the brightest colour."""
    decoded = decoders.decode(member.given, member.number)
    whole, _ = all_channels(decoded, str(member.scene), 0, stack=True)
    count = whole.pixels.shape[-3]
    if count == 1:
        return whole
    if not whole.colour:
        raise InputError(
            f"{member.scene}: has {count} channels of its own; leave out --group-channels"
        )
    colours = np.moveaxis(whole.pixels, -3, 0)[: 3 if count > 2 else 1]
    brightest = colours[np.argmax([colour.sum(dtype=float) for colour in colours])]
    return dataclasses.replace(whole, pixels=brightest[..., None, :, :], names=())


def _fields(members: Sequence[Member], pattern: str | None) -> list[Field]:
    """The fields that the files' names suggest. A series over several files is whole already."""
    compiled = None if pattern is None else namings.compiled(pattern)
    files, channels = defaultdict(list), defaultdict(set)
    for member in members:
        path = member.scene.path
        parts = namings.split(listing.stem(path), path.suffix, compiled)
        if parts and len(member.scene.files) == 1:
            shared = path.with_name((parts.field or path.resolve().parent.name) + path.suffix)
            files[shared, member.scene.name, parts.naming].append((parts.channel, member))
            channels[path.parent, parts.naming].add(parts.channel)
    fields = []
    for (path, _, naming), own in files.items():
        own.sort(key=lambda each: namings.in_order(each[0]))
        expected = tuple(sorted(channels[path.parent, naming], key=namings.in_order))
        names, held = zip(*own, strict=True)
        fields.append(Field(path, held, names, expected))
    grouping = {(field.path.parent, field.expected) for field in fields if len(field.members) > 1}
    return [field for field in fields if (field.path.parent, field.expected) in grouping]


def _suggest(members: Sequence[Member], report: Callable[[str], object]) -> None:
    stems = {listing.stem(member.scene.path) for member in members}
    several = [field for field in _fields(members, None) if len(field.members) > 1]
    if several and not any(namings.may_be_well(stem, stems) for stem in stems):
        first, second = (member.given for member in several[0].members[:2])
        report(
            f"note: {first} and {second.name} look like channels of one field, but each file is "
            "taken for a field; to join them, pass --group-channels"
        )


def group(
    members: Sequence[Member], how: bool | str, report: Callable[[str], object]
) -> list[Field | Member]:
    """Fields in the place of their files; other files stay as they are.

    Args:
        how: True for the common namings, or a regular expression for the part of a name that
            tells the channel. With False nothing is grouped, and a note says if it could be.
    """
    if not how:
        _suggest(members, report)
        return list(members)
    fields = _fields(members, how if isinstance(how, str) else None)
    if not fields:
        by = f"the pattern {how!r}" if isinstance(how, str) else "a common naming"
        raise InputError(
            f"no two files are channels of one field by {by}; give --group-channels a pattern "
            f"for the channel in names like {members[0].given.name}, such as '_(DAPI|GFP)'"
        )
    taken = {member for field in fields for member in field.members}
    if alone := [member for member in members if member not in taken]:
        more = f" and {len(alone) - 1} more" * (len(alone) > 1)
        report(f"note: {alone[0].scene}{more}: not named as a channel, so taken for a whole field")
    firsts = {field.members[0]: field for field in fields}
    return [firsts.get(each, each) for each in members if each in firsts or each not in taken]
