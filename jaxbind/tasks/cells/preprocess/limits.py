"""Amplify no image more than those that a model learned from (ours).

Percentiles give a field with few cells a narrow range, and its faint debris then looks like cells.
A low gain narrows the range too, but leaves the peak where it is within that range. So a channel is
dimmed only as far as both its range is narrower, and its peak higher, than any that was seen.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxbind.tasks.cells.preprocess.brightness import peak_from
from jaxbind.tasks.cells.preprocess.normalise import Normalised


class Limit(NamedTuple):
    """Of one channel."""

    span: float  # the least, in the camera's counts
    peak: float  # the highest, in spans


def _own(plane: Normalised) -> list[Limit]:
    channels = zip(plane.pixels[:, *plane.live], plane.spans, strict=True)
    return [Limit(span, max(peak_from(channel, 0.0), 1.0)) for channel, span in channels]


def limits_of(planes: Sequence[Normalised]) -> tuple[Limit, ...]:
    by_channel = zip(*map(_own, planes), strict=True)
    return tuple(Limit(min(x.span for x in seen), max(x.peak for x in seen)) for seen in by_channel)


def within(plane: Normalised, limits: Sequence[Limit]) -> Normalised:
    if len(limits) != len(plane.pixels):
        return plane
    excess = [
        max(1.0, min(limit.span / own.span, own.peak / limit.peak)) if own.span else 1.0
        for own, limit in zip(_own(plane), limits, strict=True)
    ]
    return plane.dimmed(excess)
