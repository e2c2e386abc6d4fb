"""Movies of labels and of images, read a frame at a time: from a file, a folder or an array."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from jaxtyping import Float
from numpy.typing import ArrayLike
from skimage import measure

from jaxbind.errors import InputError
from jaxbind.io import decoders, listing, mistakes, namings, results
from jaxbind.io.axes import with_axes
from jaxbind.io.choices import Choice
from jaxbind.io.decoders import calibration
from jaxbind.io.decoders.contents import JPEG_NOISE
from jaxbind.io.files import PathLike, about, note, reading
from jaxbind.io.images import Channels, Image, arrange, load, read_image
from jaxbind.tasks.cells.preprocess.stacks import as_volumes, check_z_step

_LARGE = 2**27  # bytes; a larger TIFF is never held whole

Source = PathLike | ArrayLike


@dataclass(frozen=True)
class Movie:
    """Frames that can be gone through again and again.

    Attributes:
        like: the axes, TYX or TZYX, and the calibration. Its pixels have the movie's shape and
            take no memory.
        z_step: the distance between planes, in pixels.
        times: in seconds from the first frame to each, if the file recorded them.
    """

    name: str
    frames: Callable[[], Iterator[np.ndarray]]
    like: Image
    z_step: float | None = None
    times: tuple[float, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.like.pixels.shape

    @property
    def seconds(self) -> Float[np.ndarray, " frames"] | None:
        """Each frame's own time, or else that by the frame interval."""
        if len(self.times) == self.shape[0]:
            return np.array(self.times, float)
        interval = self.like.frame_interval
        return interval * np.arange(self.shape[0], dtype=float) if interval else None

    @property
    def spacing(self) -> Float[np.ndarray, " d"]:
        """A pixel's sides, in pixel widths."""
        height, width = self.like.pixel_size or (1, 1)
        return np.array([self.z_step or 1, height / width, 1][1 - len(self.shape) :])


def _hollow(shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.uint8(0), shape)


def _is_one_frame(axes: str, volume: bool) -> bool:
    return axes == "YX" or (volume and axes in ("ZYX", "QYX"))


def check_time_lapse(axes: str, volume: bool) -> None:
    """Refuse what has no time axis, or more axes than time and depth."""
    if _is_one_frame(axes, volume):
        kind = "frame" if axes == "YX" else "volume"
        raise InputError(f"is a single {kind}, and tracking needs at least two frames")
    if axes == "ZYX":
        raise InputError(
            "is a stack of slices (ZYX) with no time axis; if they are frames, pass --axes TYX"
        )
    if axes[:-2] not in ("T", "Q", "TZ", "TQ", "QZ", "QQ"):
        raise InputError(f"has the axes {axes}, and tracking needs TYX or TZYX; see --axes")
    if volume and len(axes) == 3:
        raise InputError("has time and no depth, so it is no movie of volumes; drop --3d")
    if not volume and len(axes) == 4:
        raise InputError(f"has the axes {axes}, so it is a movie of volumes; pass --3d")


def held(
    name: str,
    pixels: np.ndarray,
    like: Image | Channels,
    z_step: float | None = None,
    times: tuple[float, ...] = (),
) -> Movie:
    """A movie that is in memory, with the calibration of `like`."""
    hollow = Image(
        _hollow(pixels.shape), like.axes, like.pixel_size, None, like.z_step, like.frame_interval
    )
    return Movie(name, lambda: iter(pixels), hollow, z_step, times)


def _pages(path: Path) -> Iterator[np.ndarray]:
    with reading(path, "a TIFF"), tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        count, *shape = series.shape
        size, planes = math.prod(shape), math.prod(shape[:-2])
        for time in range(count):
            if series.dataoffset is None:
                yield series.asarray(key=slice(time * planes, (time + 1) * planes)).reshape(shape)
            else:  # ImageJ lists only the first page of a very large file
                tiff.filehandle.seek(series.dataoffset + time * size * series.dtype.itemsize)
                yield tiff.filehandle.read_array(tiff.byteorder + series.dtype.char, size).reshape(
                    shape
                )


def _large_tiff(source: Source, axes: str | None) -> Movie | None:
    """None unless it is a large TIFF with one channel, and its frames in order."""
    if not isinstance(source, str | os.PathLike) or not results.header_of(path := Path(source)):
        return None
    with reading(path, "a TIFF"), tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        own = (axes or series.axes).upper().replace("I", "Q")
        plain = len(tiff.series) == 1 and not tiff.is_ome and len(own) == series.ndim
        if series.nbytes < _LARGE or not plain or own not in ("TYX", "QYX", "TZYX", "QQYX"):
            return None
        known = calibration.of(tiff, series.keyframe)
        sizes = {name: known.get(name) for name in ("pixel_size", "z_step", "frame_interval")}
        return Movie(
            str(path), functools.partial(_pages, path), Image(_hollow(series.shape), own, **sizes)
        )


def _labels_in(source: Source, axes: str | None) -> Movie:
    """A file's or an array's labels, with their own axes."""
    if large := _large_tiff(source, axes):
        return large
    decoded, name = load(source, "the labels")
    with about(name):
        if decoded.noise >= JPEG_NOISE:
            raise InputError("JPEG blurs labels; save them as a plain TIFF")
        if axes is not None:
            decoded = with_axes(decoded, axes, name)
        elif decoded.axes.endswith("SYX"):  # an array of three or four frames, marked as colour
            decoded = decoded._replace(axes=decoded.axes.replace("S", "Q"))
        pixels, own = arrange(decoded, "TZYX" if {"T", "Z"} <= set(decoded.axes) else "YX")
        if set(own) & set("CS"):
            raise InputError(
                "has channels or colours, and tracking needs one number for each cell; "
                "if the channels are frames, pass --axes TYX"
            )
    like = Image(pixels, own, decoded.pixel_size, None, decoded.z_step, decoded.frame_interval)
    return held(name, pixels, like, times=decoded.times)


def _image_in(source: Source, channel: Choice | None, axes: str | None) -> Movie:
    if channel is None and (large := _large_tiff(source, axes)):
        return large
    image = read_image(source, channel, stack=channel is None, axes=axes)
    name = str(source) if isinstance(source, str | os.PathLike) else "the images"
    return held(name, image.pixels, image)


def _in_order(paths: list[Path]) -> list[Path]:
    return sorted(paths, key=lambda path: namings.in_order(path.name))


def label_files(folder: Path) -> list[Path]:
    """A folder's files of labels: those named as masks, or if none is, all but our results."""
    paths = listing.files_in(folder, decoders.SUFFIXES)
    names = {listing.key(listing.stem(path)) for path in paths}
    paths = [path for path in paths if not listing.is_by_product(path, names)]
    masks = [path for path in paths if listing.MASK_ENDING.search(listing.stem(path))]
    if not paths:
        raise InputError(f"{folder}: holds no labels")
    return _in_order(masks or paths)


def holds_frames(folder: Path, volume: bool) -> bool:
    """Whether a folder has a file for each frame of one movie, and not a file for each movie."""
    first = label_files(folder)[0]
    try:
        return _is_one_frame(_labels_in(first, None).like.axes, volume)
    except InputError:  # which is told when that file has its turn
        return False


def _joined(folder: Path, paths: list[Path], read: Callable[[Path], Movie]) -> Movie:
    """A file for each frame, as one movie."""
    first = read(paths[0])

    def frames() -> Iterator[np.ndarray]:
        for path in paths:
            if (one := read(path)).shape != first.shape:
                raise InputError(
                    f"{path}: has the shape {one.shape}, and {paths[0].name} {first.shape}"
                )
            yield np.stack(list(one.frames()))

    axes = "T" * (len(paths) > 1) + first.like.axes
    shape = (len(paths),) * (len(paths) > 1) + first.shape
    return Movie(
        str(folder), frames, dataclasses.replace(first.like, pixels=_hollow(shape), axes=axes)
    )


def _is_folder(source: Source) -> bool:
    return isinstance(source, str | os.PathLike) and listing.is_folder(Path(source))


def _numbered(movie: Movie, binary: bool) -> Iterator[np.ndarray]:
    """Each frame in whole numbers; a `binary` one with a number for each connected part."""
    for frame in movie.frames():
        with about(movie.name):
            frame = results.whole_numbers(frame.view(np.uint8) if frame.dtype == bool else frame)
        yield np.asarray(measure.label(frame > 0, connectivity=1)) if binary else frame


def _is_binary(movie: Movie) -> bool:
    """Whether all frames have one and the same value, on several parts. Refuses what is no mask."""
    values, parts = set(), 0
    for frame in _numbered(movie, False):
        values.update(np.unique(frame[frame > 0]).tolist())
        if len(values) > 1:
            with about(movie.name):
                mistakes.check(frame, movie.name)
            return False
        parts = max(parts, np.asarray(measure.label(frame > 0)).max())
    return parts > 1


def read_labels(source: Source, axes: str | None, volume: bool, z_step: float | None) -> Movie:
    """A movie of labels. An unnamed first axis is time, and a second one depth."""
    if _is_folder(source):
        folder = Path(source)  # pyright: ignore[reportArgumentType]
        movie = _joined(folder, label_files(folder), lambda path: _labels_in(path, axes))
    else:
        movie = _labels_in(source, axes)
    volume |= len(movie.shape) == 4
    check_z_step(volume, z_step)
    with about(movie.name):
        check_time_lapse(movie.like.axes, volume)
        like = dataclasses.replace(movie.like, axes="TZYX" if volume else "TYX")
        if volume:
            like, z_step = as_volumes(like, z_step, 1.0, movie.name)  # pyright: ignore
    if binary := _is_binary(movie):
        note(
            movie.name,
            "a binary mask, split into its connected parts; cells that touch count as one",
        )
    frames = functools.partial(_numbered, movie, binary)
    return dataclasses.replace(movie, frames=frames, like=like, z_step=z_step)


def read_images(source: Source, labels: Movie, channel: Choice | None, axes: str | None) -> Movie:
    """One channel of the images that the `labels` were made from."""
    if _is_folder(source):
        folder = Path(source)  # pyright: ignore[reportArgumentType]
        paths = _in_order(listing.find_images([folder]))
        movie = _joined(folder, paths, lambda path: _image_in(path, channel, None))
    else:
        movie = _image_in(source, channel, axes if channel is None else None)
    if movie.shape != labels.shape:
        own, wanted = (" x ".join(map(str, each.shape)) for each in (movie, labels))
        raise InputError(f"{movie.name}: is {own} pixels, but the labels are {wanted}")
    return movie
