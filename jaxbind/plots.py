"""Pictures of segmentations and of interaction fields."""

import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING

import imagecodecs
import numpy as np
from jaxtyping import Integer, Real, UInt8
from numpy.typing import ArrayLike
from PIL import Image
from scipy import ndimage

from jaxbind.analysis.background import find_fill, sampled
from jaxbind.io.files import MARK, PathLike, writing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["draw_field", "outlines", "regions", "write_outlines"]

_LARGEST_PICTURE = 4096
_PNG_HEADER = 33  # bytes
_GAP = 6  # px between sections
_COLOURS = np.array(
    [(255, 214, 0), (0, 229, 255), (255, 64, 200), (118, 255, 3), (255, 120, 40), (150, 140, 255)],
    np.uint8,
)


def _range(channel: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """The values that are shown as black and as white. Constant fill does not set them."""
    sample = sampled(channel)
    values = np.sort(sample[np.isfinite(sample) & ~find_fill(sample, sampled(labels) <= 0)])
    if not values.size:
        return 0.0, 1.0
    return float(values[int(0.005 * len(values))]), float(values[int(0.999 * len(values))])


def _shown(channel: np.ndarray, labels: np.ndarray) -> np.ndarray:
    low, high = _range(channel, labels)

    def grey(values: np.ndarray) -> np.ndarray:
        shares = np.clip(np.nan_to_num((values - low) / (high - low or 1)), 0, 1)
        return (255 * shares.astype(np.float32) ** 0.7).astype(np.uint8)

    if channel.dtype in (np.uint8, np.uint16):  # fewer levels than pixels
        return grey(np.arange(int(channel.max()) + 1)).take(channel)
    return grey(channel)


def _edge(labels: np.ndarray) -> np.ndarray:
    padded = np.pad(labels, 1)
    around = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    return (labels > 0) & np.logical_or.reduce([other != labels for other in around])


def outlines(
    image: Real[np.ndarray, "*channels h w"],
    labels: Integer[np.ndarray, "h w"],
    nuclei: Integer[np.ndarray, "h w"] | None = None,
) -> UInt8[np.ndarray, "h w 3"]:
    """The image, with each cell's outline in colour, and that of its nucleus if given.

    One channel is grey, two are magenta and green, and three are red, green and blue.
    """
    shown = [_shown(channel, labels) for channel in image.reshape(-1, *labels.shape)[:3]]
    picture = np.stack([shown[colour % len(shown)] for colour in range(3)], -1)
    for drawn in [labels] if nuclei is None else [labels, nuclei]:
        edge = _edge(drawn)
        picture[edge] = _COLOURS[drawn[edge] % len(_COLOURS)]
    return picture


def reduction(shape: tuple[int, ...]) -> int:
    """Every how many pixels a saved picture shows one, for labels of this shape."""
    return -(-max(shape[-2:]) // _LARGEST_PICTURE)


def fullest(labels: np.ndarray, axes: int) -> tuple[int, ...]:
    """The plane, or with 3 `axes` the volume, that a saved picture shows."""
    indices = np.ndindex(labels.shape[:-axes])
    return max(indices, key=lambda index: np.count_nonzero(labels[index] > 0))


def _marked(png: bytes) -> bytes:
    """With a comment after its header, by which a later run knows that it may replace it."""
    chunk = b"tEXtComment\0" + MARK.encode()
    comment = (len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4)
    return png[:_PNG_HEADER] + comment + png[_PNG_HEADER:]


def write_picture(path: PathLike, picture: UInt8[np.ndarray, "h w *colour"]) -> None:
    with writing(path) as partial:
        # Nearly three times as fast as Pillow, which tries each filter on each row.
        plain = imagecodecs.PNG.FILTER.NONE
        encoded = imagecodecs.png_encode(np.ascontiguousarray(picture), level=1, filter=plain)
        partial.write_bytes(_marked(bytes(encoded)))


def write_outlines(
    path: PathLike,
    image: Real[np.ndarray, "... h w"],
    labels: Integer[np.ndarray, "*stack h w"],
    nuclei: Integer[np.ndarray, "*stack h w"] | None = None,
) -> None:
    """Save `outlines` as a PNG of up to 4096 px a side; of a stack, the fullest plane.

    If the image has channels, they come just before the plane's axes.
    """
    plane, step = fullest(labels, 2), reduction(labels.shape)
    layers = [image, labels] if nuclei is None else [image, labels, nuclei]
    write_picture(path, outlines(*(each[plane][..., ::step, ::step] for each in layers)))


def write_sections(
    path: PathLike,
    image: Real[np.ndarray, "*time d channels h w"],
    labels: Integer[np.ndarray, "*time d h w"],
    z_step: float,
    nuclei: Integer[np.ndarray, "*time d h w"] | None = None,
) -> None:
    """Save three sections with their `outlines`, to scale: the fullest plane, a side view to its
    right and another below it. Ticks mark where they cross. Of a series, the fullest volume."""
    volume, step = fullest(labels, 3), reduction(labels.shape)
    layers = [image, labels] if nuclei is None else [image, labels, nuclei]
    image, *drawn = (each[volume][..., ::step, ::step] for each in layers)
    labels = drawn[0]
    (z,) = fullest(labels, 2)
    y, x = (np.argmax(sum(np.count_nonzero(plane, axis) for plane in labels)) for axis in (1, 0))
    depth = int(np.clip(round(len(labels) * z_step / step), 1, _LARGEST_PICTURE))
    planes = (2 * np.arange(depth) + 1) * len(labels) // (2 * depth)
    h, w = labels.shape[1:]
    picture = np.full((h + _GAP + depth, w + _GAP + depth, 3), 40, np.uint8)
    picture[:h, :w] = outlines(image[z], *(each[z] for each in drawn))
    picture[-depth:, :w] = outlines(
        image[planes, :, y].swapaxes(0, 1), *(each[planes, y] for each in drawn)
    )
    picture[:h, -depth:] = outlines(
        image[planes, :, :, x].transpose(1, 2, 0), *(each[planes, :, x].T for each in drawn)
    )
    at = np.searchsorted(planes, z).clip(max=depth - 1) - depth
    picture[h : h + _GAP, [x, at]] = picture[[y, at], w : w + _GAP] = 255
    write_picture(path, picture)


def regions(
    rgb: Real[np.ndarray, "h w 3"], labels: Integer[np.ndarray, "h w"]
) -> UInt8[np.ndarray, "h w 3"]:
    """A picture with values from 0 to 1, each region tinted and its border drawn."""
    tint = _COLOURS[labels % len(_COLOURS)] * (1 - 0.35 * (labels // len(_COLOURS) % 3))[..., None]
    picture = 255 * 0.72 * np.clip(rgb, 0, 1) + 0.28 * tint
    picture[1:][labels[1:] != labels[:-1]] = 255
    picture[:, 1:][labels[:, 1:] != labels[:, :-1]] = 255
    return picture.astype(np.uint8)


def write_regions(
    path: PathLike, rgb: Real[np.ndarray, "h w 3"], labels: Integer[np.ndarray, "h w"]
) -> None:
    """Save `regions` as a PNG of up to 4096 px a side."""
    step = reduction(labels.shape)
    write_picture(path, regions(rgb[::step, ::step], labels[::step, ::step]))


def write_turns(
    still: PathLike,
    animation: PathLike,
    labels: Integer[np.ndarray, "h w"],
    activity: Real[np.ndarray, "steps objects"],
) -> None:
    """Save the objects in colour as a PNG, and as a GIF in which each glows with its activity."""
    shrink, grow = -(-max(labels.shape) // 800), max(1, 360 // max(labels.shape))
    # A GIF has 256 colours: beyond that, objects share one.
    indices = np.where(labels > 0, (labels - 1) % 252 + 1, 0).astype(np.uint8)
    indices = np.asarray(ndimage.maximum_filter(indices, shrink), np.uint8)[::shrink, ::shrink]
    indices = indices.repeat(grow, 0).repeat(grow, 1)
    colours = np.vstack([np.zeros(3), _COLOURS[np.arange(252) % len(_COLOURS)]])
    write_picture(still, colours[indices].astype(np.uint8))
    glow = activity[::2, :252] / (np.percentile(activity[:, :252], 95, 0) + 1e-9)
    glow = np.pad(0.15 + 0.85 * np.minimum(glow, 1), ((0, 0), (1, 252 - glow.shape[1])))
    frames = [Image.fromarray(indices) for _ in glow]
    for frame, row in zip(frames, glow, strict=True):
        frame.putpalette((colours * row[:, None]).astype(np.uint8).tobytes())
    with writing(animation) as partial:
        frames[0].save(
            partial,
            "GIF",
            save_all=True,
            append_images=frames[1:],
            duration=50,
            loop=0,
            comment=MARK,
        )


def draw_field(axes: "Axes", field: Callable[..., ArrayLike], reach: float) -> None:
    """Draw an edge's interaction with edges all around it, as Wersing 2002 does in Figure 3.

    `field(first, second, offset)` takes two angles, `arctan2(down, right)`, and offsets of shape
    (2, n). The central edge points left. Black excites, white inhibits, and length is strength.
    """
    span = np.arange(-(reach // 2) * 2, reach, 2.0)
    y, x, angle = (a.ravel() for a in np.meshgrid(span, span, (np.arange(16) + 0.5) * np.pi / 8))
    y, x, angle = (a[(np.hypot(y, x) > 0) & (np.hypot(y, x) < reach)] for a in (y, x, angle))
    strength = np.asarray(field(np.pi + 1e-3, angle, np.stack([y, x])))
    length = np.abs(strength) / np.abs(strength).max()
    for chosen, colour in ((strength < 0, "white"), (strength > 0, "black")):
        ends = np.stack([x, x + length * np.cos(angle)]), np.stack([y, y + length * np.sin(angle)])
        axes.plot(ends[0][:, chosen], ends[1][:, chosen], color=colour, linewidth=1)
    axes.arrow(0.7, 0, -1.0, 0, color="red", head_width=0.4)
    axes.set(aspect="equal", facecolor="0.6", xticks=[], yticks=[], ylim=(reach + 1, -reach - 1))
