"""How instruments name the files of one field, when they save a file for each channel."""

import re
from collections.abc import Container
from typing import NamedTuple

from jaxbind.errors import InputError

_DYE = r"(?:dapi|hoechst|e?[cgyr]fp|fitc|tritc|mcherry|texas ?red|txred|cy[357]|bf|dic|phase)"
_IDENTIFIER = r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
# A name is read by the first of these that it has.
_NAMINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"_(w\d){_IDENTIFIER}",  # ImageXpress
        rf"_(w\d{{1,2}}(?:_{_DYE}|(?:[a-z]|\d{{3}})[^_]*)?)(?![a-z0-9])",  # MetaMorph
        rf"(?<![a-z])(ch(?:annel)?[ _]?\d+(?:_{_DYE}(?![a-z0-9]))?)",  # Opera, Leica, Keyence
        r" wv ([^)]+?)(?= z \d| time \d|\))",  # IN Cell
        r"(?<=L\d\d)A\d\d(?P<kept>Z\d+)(?P<channel>C\d\d)$",  # CellVoyager numbers its actions too
        r"(?<![a-z])(d\d)$",  # ArrayScan, EVOS
        rf"[-_ ]({_DYE})$",
        r"(?<![a-z0-9])(c\d{1,3})(?![a-z0-9])|(?<=\d)(c\d{1,2})$",  # ZEN, Fiji; or else a well
    )
]
_SEPARATORS = "-_ ."


class Parts(NamedTuple):
    """A file's stem, taken apart. `naming` is the pattern by which it was."""

    field: str
    channel: str
    naming: str


def _last_match(naming: re.Pattern[str], text: str) -> re.Match[str] | None:
    return next(reversed([found for found in naming.finditer(text) if found[0]]), None)


def _parts(stem: str, found: re.Match[str]) -> Parts:
    groups = found.groupdict()
    taken = (number for number, text in enumerate(found.groups(), 1) if text)
    group = "channel" if groups.get("channel") else next(taken, 0)
    start, end = found.span()
    if start == 0 and end >= len(stem):  # a pattern for the whole name
        start, end = found.span(group)
    before, after = stem[:start] + (groups.get("kept") or ""), stem[end:]
    if not after or after[0] in _SEPARATORS:
        before = before.rstrip(_SEPARATORS)
    field = (before + after).strip(_SEPARATORS)
    return Parts(field, found[group].strip(_SEPARATORS), found.re.pattern)


def compiled(pattern: str) -> re.Pattern[str]:
    try:
        return re.compile(pattern)
    except re.error as error:
        raise InputError(
            f"--group-channels takes a regular expression, such as '_(DAPI|GFP)'; "
            f"{pattern!r} is none ({error})"
        ) from None


def split(stem: str, suffix: str = "", pattern: re.Pattern[str] | None = None) -> Parts | None:
    """The field and the channel in a file's name, by a common naming or by the user's pattern."""
    for naming in [pattern] if pattern else _NAMINGS:
        found = _last_match(naming, stem) or (pattern and _last_match(naming, stem + suffix))
        if found:
            return _parts(stem, found)
    return None


def may_be_well(stem: str, stems: Container[str]) -> bool:
    """Whether its `C01` is rather a well, as another file has another row in that place."""
    found = _last_match(_NAMINGS[-1], stem)
    if found is None or split(stem) != _parts(stem, found):
        return False
    before, after = stem[: found.start()], stem[found.start() + 1 :]
    return any(before + row + after in stems for row in "ABDEFGHabdefgh")


def in_order(channel: str) -> list[str | int]:
    """A key by which ch2 comes before ch10."""
    parts = re.split(r"(\d+)", channel.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]
