"""What the axes of an array mean, where its owner says so or its shape leaves a doubt."""

from jaxbind.errors import InputError
from jaxbind.io.decoders.contents import Decoded
from jaxbind.io.files import note

_NARROWEST_PLANE = 16  # pixels; a narrower one holds no cell


def check_axes(axes: str | None) -> None:
    """Refuse letters that could be no image's axes."""
    letters = (axes or "").upper()
    once = len(set(letters)) == len(letters)
    if axes is not None and not (once and set("YX") <= set(letters) <= set("TZCYX")):
        raise InputError(
            "--axes needs Y and X, and may have T (time), Z (depth) and C (channels), each once "
            f"and in the order of the array, as in YXC; not {axes!r}"
        )


def _places(decoded: Decoded, letters: str) -> list[int]:
    """The axes that the letters are for. Those of length one, and known channels, need none."""
    shape, own = decoded.pixels.shape, decoded.axes
    every = list(range(len(shape)))
    long = [i for i in every if shape[i] > 1]
    unknown = [i for i in long if "C" in letters or own[i] not in "CS"]
    for places in every, long, unknown:
        if len(places) == len(letters):
            return places
    sizes = " x ".join(str(shape[i]) for i in long)
    raise InputError(f"has {len(long)} axes, of {sizes}, but --axes {letters} names {len(letters)}")


def with_axes(decoded: Decoded, axes: str, name: str) -> Decoded:
    """The same pixels, with the axes that their owner gave."""
    check_axes(axes)
    letters, own = axes.upper(), decoded.axes
    new = [axis if axis in "CS" else "Q" for axis in own]
    for place, letter in zip(_places(decoded, letters), letters, strict=True):
        is_colour = letter == "C" and own[place:] == "S"
        new[place] = "S" if is_colour else letter
    if any(old in "TZC" and old != letter for old, letter in zip(own, new, strict=True)):
        said = "".join(a for a, size in zip(own, decoded.pixels.shape, strict=True) if size > 1)
        note(name, f"its own axes are {said}, and it is read as {letters}, as --axes says")
    return decoded._replace(axes="".join(new))


def doubt_last_axis(decoded: Decoded, name: str) -> None:
    """An unnamed stack of narrow planes may be one plane with its channels or its depth last."""
    if not decoded.axes.endswith("QYX"):
        return
    *_, planes, height, width = decoded.pixels.shape
    if 2 * width > min(planes, height):
        return
    text = (
        f"has the shape {' x '.join(map(str, decoded.pixels.shape))} and does not name its axes; "
        f"pass --axes YXC if the last {width} are channels, or --axes ZYX or TYX for a stack"
    )
    if width < _NARROWEST_PLANE or planes == height:
        raise InputError(text)
    note(name, f"{text}, as which it is read")
