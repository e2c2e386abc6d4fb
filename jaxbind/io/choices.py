"""Channels as people choose them: by number or by name, one or several."""

import dataclasses
import operator
import unicodedata
from collections.abc import Iterable, Sequence

from jaxbind.errors import InputError

Channel = int | str
Choice = Channel | Sequence[Channel]


@dataclasses.dataclass(frozen=True)
class Learned:
    """The channels that a model learned from, as their file numbered and named them."""

    numbers: tuple[int, ...]
    names: tuple[str, ...] = ()

    def __str__(self) -> str:
        names = self.names or ("",) * len(self.numbers)
        pairs = zip(self.numbers, names, strict=True)
        return ", ".join(f"{number} ({name})" if name else str(number) for number, name in pairs)

    def by_name(self, names: Sequence[str]) -> tuple[int, ...] | None:
        """Their places among a file's channels, if it has each of their names once."""
        found = [named(name, names) for name in self.names]
        if found and all(len(places) == 1 for places in found):
            return tuple(places[0] for places in found)
        return None

    def among(self, names: Sequence[str]) -> tuple[int, ...]:
        """By their names; or else by their numbers, unless a name shows these to be wrong."""
        if found := self.by_name(names):
            return found
        for number, name in zip(self.numbers, self.names, strict=False):
            if (places := named(name, names)) and number not in places:
                raise InputError(
                    f"has the channels {listed(names, range(len(names)))}, and the model learned "
                    f"from {self}; say which to take with --channel"
                )
        return self.numbers


def _one(channel: object) -> Channel:
    if isinstance(channel, str):
        return channel
    try:
        return operator.index(channel)  # type: ignore[arg-type]
    except TypeError:
        raise InputError(f"a channel is a number from 0 or a name, not {channel!r}") from None


def as_tuple(choice: Choice | Learned | None) -> tuple[Channel, ...] | None:
    """A choice in one form. None leaves it to the reader."""
    if choice is None:
        return None
    if isinstance(choice, Learned):
        return choice.numbers
    several = isinstance(choice, Iterable) and not isinstance(choice, str)
    if not (channels := tuple(map(_one, choice if several else [choice]))):  # type: ignore[arg-type]
        raise InputError("no channel is chosen")
    return channels


def naming(count: int, names: Sequence[str], colour: bool) -> tuple[str, ...]:
    """A name for each of `count` channels, by which it can be chosen; empty if it has none."""
    if colour and count >= 3:
        return "red", "green", "blue", *[""] * (count - 3)
    return tuple(names) if len(names) == count else ("",) * count


def listed(names: Sequence[str], indices: Iterable[int]) -> str:
    """Such as "0 (DAPI), 2"."""
    known = dict(enumerate(names))
    return ", ".join(f"{i} ({known[i]})" if known.get(i) else str(i) for i in indices)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def named(name: str, names: Sequence[str]) -> list[int]:
    """The channels of exactly this name; or else those that have it in another case."""
    exact = [index for index, own in enumerate(names) if own == name]
    alike = [index for index, own in enumerate(names) if _folded(own) == _folded(name)]
    return (exact or alike) if name.strip() else []


def _by_number(number: int, names: Sequence[str], among: Sequence[Channel] = ()) -> int:
    if 0 <= number < len(names):
        return number
    if len(found := named(str(number), names)) == 1:  # a wavelength, such as 488
        return found[0]
    has = "only channel 0" if len(names) == 1 else f"channels 0 to {len(names) - 1}"
    advice = "set --channel, which counts from 0"
    if len(among) > 1:
        advice = f"the channels {', '.join(map(str, among))} are needed"
    raise InputError(f"has {has}, not {number}; {advice}")


def _by_name(name: str, names: Sequence[str]) -> int:
    found = named(name, names)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"has several channels named {name!r}: {listed(names, found)}; give --channel a number"
        )
    if name.isdecimal():
        return _by_number(int(name), names)
    if not any(names):
        raise InputError(
            f"does not name its channels, so {name!r} is not found; give --channel a number from 0"
        )
    raise InputError(
        f"has no channel named {name!r}; give --channel one of {listed(names, range(len(names)))}"
    )


def positions(choice: Choice | Learned, names: Sequence[str]) -> tuple[int, ...]:
    """Where the chosen channels are. `names` are from `naming`."""
    chosen = choice.among(names) if isinstance(choice, Learned) else as_tuple(choice) or ()
    found = tuple(
        _by_name(each, names) if isinstance(each, str) else _by_number(each, names, chosen)
        for each in chosen
    )
    if twice := [index for index in found if found.count(index) > 1]:
        raise InputError(f"channel {listed(names, twice[:1])} is chosen twice")
    return found
