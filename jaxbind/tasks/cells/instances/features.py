"""The features of objects that the classifier reads (ours).

A file holds one weight for each, in order. Each is scaled to vary by about 1.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jaxbind.tasks.cells.affinity.base import Affinity
from jaxbind.tasks.cells.affinity.volume_terms import centre_offset
from jaxbind.tasks.cells.encoders.base import CENTRE_OFFSET, CENTRE_UNIT, FOREGROUND
from jaxbind.tasks.cells.preprocess.scaling import WORKING_DIAMETER
from jaxbind.tasks.cells.preprocess.voxels import VOXELS_ACROSS

IN_PLANES = (
    "constant",
    "confidence",
    "lead over the background",
    "small",
    "large",
    "scatter",
    "off centre",
    "repulsion within",
    "attraction to others",
    "elongation",
    "raggedness",
    "at the edge",
    "small at the edge",
    "resolution",
    "small and finely resolved",
)
IN_VOLUMES = (
    "constant",
    "confidence in the planes",
    "confidence from the side",
    "light",
    "small",
    "large",
    "scatter",
    "off centre",
    "repulsion within",
    "attraction to others",
    "small at the edge",
)
_TYPICAL_AREA = np.pi * WORKING_DIAMETER**2 / 4
_TYPICAL_VOLUME = np.pi * VOXELS_ACROSS**3 / 6


class Members(NamedTuple):
    """The objects' pixels, as arrays of NumPy or of JAX: one rule serves host and device."""

    own: Any  # each pixel's label
    labels: int  # more than the highest
    places: Any  # its coordinates
    last: Any  # the image's last coordinate on each axis
    background: Any
    outputs: Any  # see `Affinity`
    link_sums: Any  # see `graph.link_sums`

    @property
    def xp(self) -> Any:
        return self.own.__array_namespace__()

    def total(self, values: Any = None) -> Any:
        """For each label; by default its area."""
        if isinstance(self.own, np.ndarray):
            return np.bincount(self.own, values, self.labels)
        return self.xp.bincount(self.own, values, length=self.labels)


def members_of(affinity: Affinity, labels: Integer[np.ndarray, "*grid"]) -> Members:
    pixels = affinity.graph.pixels
    return Members(
        own=labels.ravel()[pixels],
        labels=labels.max() + 1,
        places=np.array(np.unravel_index(pixels, labels.shape)),
        last=np.array(labels.shape) - 1,
        background=affinity.background.ravel()[pixels],
        outputs=affinity.outputs,
        link_sums=affinity.graph.link_sums(labels),
    )


class _Means:
    """Over each object's pixels."""

    def __init__(self, members: Members):
        self._members, self.area = members, members.total().clip(1)

    def __call__(self, values: Any) -> Any:
        return self._members.total(1.0 * values) / self.area

    def at_edge(self) -> Any:
        places, last = self._members.places, self._members.last
        return self(((places == 0) | (places == last[:, None])).any(0)) > 0

    def links(self) -> list[Any]:
        """The repulsion within, and the attraction to others, against all of its links."""
        xp, (strength, repulsion, attraction) = self._members.xp, map(self, self._members.link_sums)
        shares = repulsion / strength.clip(0.01), attraction / strength.clip(0.01)
        return [2 * xp.sqrt(10 * shares[0]), xp.sqrt(10 * shares[1])]


def lead(members: Members) -> Any:
    """By how much each object's pixels beat the background, on average; QCO aims at 1."""
    return _Means(members)(members.xp.minimum(-members.background, 1))


class Confidence(NamedTuple):
    """What a network says of each object. Pixels count as far as it takes them for foreground,
    so an outline that was learned to be wider changes little."""

    peak: Float[np.ndarray, " labels"]  # the foreground's log-odds where they are high
    area: Float[np.ndarray, " labels"]
    scatter: Float[np.ndarray, " labels"]  # px by which its pixels disagree on its centre


def confidence(members: Members) -> Confidence:
    xp, total, odds = members.xp, members.total, members.outputs[FOREGROUND]
    positive, share = xp.maximum(odds, 0), (1 + xp.tanh(odds / 2)) / 2
    peak, area = total(positive**2) / total(positive).clip(0.01), total(share).clip(0.01)
    centres = members.places + CENTRE_UNIT * members.outputs[CENTRE_OFFSET]
    misses = (x - (total(share * x) / area)[members.own] for x in centres)
    return Confidence(peak, area, xp.sqrt(total(share * sum(miss**2 for miss in misses)) / area))


def resolution(members: Members, diameter: Any) -> Any:
    """What is small at working scale is more often labelled where it has many pixels of its own."""
    return members.xp.clip(members.xp.log(diameter / WORKING_DIAMETER), -1, 0.8)


def in_plane(members: Members, diameter: Any) -> Any:
    """A row of `IN_PLANES` for each label. `diameter` is the cells' in the image itself."""
    xp, own, (y, x), mean = members.xp, members.own, members.places, _Means(members)
    radius, size = xp.sqrt(mean.area / np.pi), xp.log(mean.area / _TYPICAL_AREA)
    peak, _, scatter = confidence(members)
    off_centre = CENTRE_UNIT * xp.hypot(*map(mean, members.outputs[CENTRE_OFFSET]))
    down, right = y - mean(y)[own], x - mean(x)[own]
    yy, xx, yx = mean(down**2) + 1 / 12, mean(right**2) + 1 / 12, mean(down * right)
    spread = xp.sqrt(yy * xx - yx**2)
    at_edge, resolved = mean.at_edge(), resolution(members, diameter)
    columns = [
        xp.ones_like(size),
        xp.minimum(peak, 8) / 2 - 2,
        4 * lead(members) - 3,
        xp.minimum(size, 0),
        xp.maximum(size, 0),
        xp.minimum(4 * scatter / radius, 4) - 1,
        xp.minimum(4 * off_centre / radius, 4),
        *mean.links(),
        2 * xp.log((yy + xx) / (2 * spread)),
        4 * xp.log(4 * np.pi * spread / mean.area),
        at_edge,
        at_edge * xp.minimum(size, 0),
        resolved * xp.ones_like(size),
        resolved * xp.minimum(size, 0),
    ]
    return xp.stack(columns, 1)


def in_volume(members: Members) -> Float[np.ndarray, "labels features"]:
    """A row of `IN_VOLUMES` for each label."""
    views, mean = members.outputs, _Means(members)
    radius, size = np.cbrt(0.75 * mean.area / np.pi), np.log(mean.area / _TYPICAL_VOLUME)
    odds = views.outputs[..., FOREGROUND].clip(-4, 8)
    offsets = np.array(centre_offset(np.moveaxis(views.outputs, 0, -1)), np.float32)
    variance = sum(mean(centres**2) - mean(centres) ** 2 for centres in members.places + offsets)
    off_centre = np.linalg.norm([mean(offset) for offset in offsets], axis=0)
    columns = [
        np.ones(members.labels),
        mean(odds[:, 0]) / 2 - 1,
        mean(odds[:, 1:].mean(1)) / 2 - 1,
        5 * mean(views.light) - 3,
        np.minimum(size, 0),
        np.maximum(size, 0),
        np.minimum(4 * np.sqrt(np.maximum(variance, 0)) / radius, 4) - 1,
        np.minimum(4 * off_centre / radius, 4),
        *mean.links(),
        mean.at_edge() * np.minimum(size, 0),
    ]
    return np.stack(columns, 1)
