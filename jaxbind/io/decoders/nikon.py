"""Nikon ND2, read with nd2. Each stage position is a scene."""

import contextlib
import functools
import math
from pathlib import Path
from typing import Any

from jaxbind.errors import InputError
from jaxbind.io.decoders.contents import (
    Decoded,
    Scene,
    both,
    check_claim,
    library,
    microns,
    seconds,
    telling,
)
from jaxbind.io.files import note


def _frame_interval(file: Any) -> float | None:
    """As it was planned; or, for frames taken as fast as possible, as it was measured."""
    for loop in file.experiment:
        if loop.type in ("TimeLoop", "NETimeLoop"):
            phases = getattr(loop.parameters, "periods", [loop.parameters])
            periods = {phase.periodMs for phase in phases}
            if len(periods) > 1:
                return None
            if any(periods):
                return seconds(periods.pop(), "ms")
    if file.sizes.get("T", 1) < 2 or file.is_legacy:
        return None
    second = next(i for i, place in enumerate(file.loop_indices) if place["T"] == 1)
    start, end = (file.frame_metadata(i).channels[0].time.relativeTimeMs for i in (0, second))
    return seconds(end - start, "ms")


def _calibration(file: Any) -> dict[str, Any]:
    """nd2 gives a size of 1 for an axis that was not calibrated."""
    channels, voxel = file.metadata.channels or [], file.voxel_size()
    calibrated = channels[0].volume.axesCalibrated if channels else (False,) * 3
    right, down, depth = (
        microns(size, "um") if known else None
        for size, known in zip(voxel, calibrated, strict=True)
    )
    return {
        "pixel_size": both(down, right),
        "z_step": depth,
        "frame_interval": _frame_interval(file),
        "channel_names": tuple(each.channel.name for each in channels),
    }


def _read(path: Path, file: Any, position: int | None) -> Decoded:
    shape = [1 if axis == "P" else size for axis, size in file.sizes.items()]
    axes = "".join(axis if axis in "YXTZCS" else "P" for axis in file.sizes)
    check_claim(shape, axes, file.dtype)
    planned = math.prod(size for axis, size in file.sizes.items() if axis not in "YXCS")
    if (taken := file.attributes.sequenceCount) < planned:
        note(path, f"the acquisition stopped after {taken} of {planned} frames; the rest are blank")
    pixels = file.asarray(position)
    if axes.endswith("S"):
        pixels = pixels[..., ::-1]  # nd2 gives them as they are stored: blue, green, red
    return Decoded(pixels, axes, **_calibration(file))


def scenes(path: Path, opened: contextlib.ExitStack) -> list[Scene]:
    file = opened.enter_context(library("nd2", "ND2").ND2File(path))
    try:
        positions = file.sizes.get("P")
    except ValueError as error:
        if "ChunkMap" in str(error):
            raise InputError("the ND2 is incomplete (the index at its end is missing)") from error
        raise
    if not positions:
        return [Scene(path, functools.partial(_read, path, file, None))]
    loop = next(loop for loop in file.experiment if loop.type == "XYPosLoop")
    names = dict(enumerate(point.name or "" for point in loop.parameters.points))
    told = telling([names.get(index, "") for index in range(positions)])
    return [
        Scene(path, functools.partial(_read, path, file, index), name)
        for index, name in enumerate(told)
    ]
