"""Nikon ND2, read with nd2. Each stage position is a scene."""

import contextlib
import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io.decoders import claims
from jaxbind.io.decoders.contents import (
    Decoded,
    Scene,
    both,
    check_claim,
    library,
    microns,
    seconds,
    telling,
    timing,
)
from jaxbind.io.files import note


def _loops(file: Any) -> dict[str, int]:
    """The axes along which frames follow each other, the slowest first."""
    return {axis: size for axis, size in file.sizes.items() if axis not in "YXCS"}


def _times(file: Any, position: int) -> list[float]:
    """When each time point's first frame was taken at this position, in seconds."""
    loops, times = _loops(file), []
    for time in range(loops.get("T", 0)):
        place = [{"T": time, "P": position}.get(axis, 0) for axis in loops]
        index = int(np.ravel_multi_index(place, list(loops.values())))
        if index < file.attributes.sequenceCount:
            frame = file.frame_metadata(index)
            if file.is_legacy:
                times.append(frame.get("TimeMSec", 0) / 1000)
            else:
                times.append(frame.channels[0].time.relativeTimeMs / 1000)
    return times


def _planned_interval(file: Any) -> float | None:
    loops = [loop.parameters for loop in file.experiment if loop.type in ("TimeLoop", "NETimeLoop")]
    periods = {phase.periodMs for loop in loops for phase in getattr(loop, "periods", [loop])}
    return seconds(periods.pop(), "ms") if len(periods) == 1 else None


def _calibration(file: Any, position: int) -> dict[str, Any]:
    """nd2 gives a size of 1 for an axis that was not calibrated, and a legacy file's z never is."""
    channels, voxel = file.metadata.channels or [], file.voxel_size()
    calibrated = channels[0].volume.axesCalibrated if channels else (False,) * 3
    right, down, depth = (
        microns(size, "um") if known else None
        for size, known in zip(voxel, calibrated, strict=True)
    )
    for loop in file.experiment:
        if loop.type == "ZStackLoop" and depth is None:
            depth = microns(loop.parameters.stepUm, "um")
    return {
        "pixel_size": both(down, right),
        "z_step": depth,
        **timing(_times(file, position), _planned_interval(file)),
        "channel_names": tuple(each.channel.name for each in channels),
    }


def _read(path: Path, file: Any, position: int | None) -> Decoded:
    shape = [1 if axis == "P" else size for axis, size in file.sizes.items()]
    axes = "".join(axis if axis in "YXTZCS" else "P" for axis in file.sizes)
    check_claim(shape, axes, file.dtype)
    planned = math.prod(_loops(file).values())
    taken = file.attributes.sequenceCount
    claimed = math.prod(shape) * np.dtype(file.dtype).itemsize
    claims.check_held(claimed, path.stat().st_size, claims.ANY)
    if taken < planned:
        note(path, f"the acquisition stopped after {taken} of {planned} frames; the rest are blank")
    pixels = file.asarray(position)
    if axes.endswith("S"):
        pixels = pixels[..., ::-1]  # nd2 gives them as they are stored: blue, green, red
    return Decoded(pixels, axes, **_calibration(file, position or 0))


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
    claims.check_count(positions, "positions", path.stat().st_size)
    loop = next(loop for loop in file.experiment if loop.type == "XYPosLoop")
    names = dict(enumerate(point.name or "" for point in loop.parameters.points))
    told = telling([names.get(index, "") for index in range(positions)])
    return [
        Scene(path, functools.partial(_read, path, file, index), name)
        for index, name in enumerate(told)
    ]
