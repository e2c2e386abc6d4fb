"""From a file to its scenes, their pixels and their axes, with no guess about their meaning."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jaxbind.errors import InputError
from jaxbind.io.decoders import czi, lif, ngff, nikon, plain, tiff
from jaxbind.io.decoders.contents import Decoded, Pyramid, Scene, Window, no_pyramid
from jaxbind.io.files import about, check_size, explaining, note, reading

SUFFIXES = {".tif", ".tiff", ".btf", ".tf2", ".tf8", ".png", ".jpg", ".jpeg", ".npy"}
SUFFIXES |= {".czi", ".lif", ".nd2", ".zarr"}
SUFFIXES |= {".stk", ".flex", ".svs", ".ndpi", ".qptiff", ".scn", ".bif", ".ptif"}  # all TIFFs
_VENDOR_SUFFIXES = {".oib", ".oir", ".oif", ".vsi", ".ims", ".dv", ".zvi", ".lsm", ".lof"}
# Not read, yet not passed over in silence.
UNREAD_SUFFIXES = _VENDOR_SUFFIXES | {".bmp", ".gif", ".webp", ".jp2"}
# Not read either, but often kept beside images as their masks or their parts; these get a note.
OTHER_SUFFIXES = {".h5", ".hdf5", ".dcm", ".nii", ".nrrd", ".mrc", ".ics", ".mrxs", ".vms", ".mcd"}
OTHER_SUFFIXES |= {".lei", ".xlef", ".pic", ".pgm", ".ppm", ".heic", ".avi", ".mp4", ".mov"}
KINDS = "TIFF, PNG, JPEG, .npy, CZI, LIF, ND2 or OME-Zarr"
_CONVERT = (
    "open it in Fiji (Plugins > Bio-Formats) and save it as TIFF, or convert it with bfconvert"
)

Decoder = Callable[[Path, contextlib.ExitStack], list[Scene]]


def _single(read: Callable[[Path], Decoded]) -> Decoder:
    return lambda path, _: [Scene(path, functools.partial(read, path))]


def _npy(path: Path, _: contextlib.ExitStack) -> list[Scene]:
    return [Scene(path, lambda: plain.npy(path), pyramid=lambda: plain.npy_pyramid(path))]


_SIGNATURES: dict[bytes, tuple[str, Decoder]] = {
    b"II": ("a TIFF", tiff.scenes),
    b"MM": ("a TIFF", tiff.scenes),
    b"\x89PNG": ("a PNG", _single(plain.png)),
    b"\xff\xd8": ("a JPEG", _single(plain.jpeg)),
    b"\x93NUMPY": ("an array", _npy),
    b"ZISRAWFILE": ("CZI", czi.scenes),
    b"\x70\0\0\0": ("LIF", lif.scenes),
    b"\xda\xce\xbe\x0a": ("ND2", nikon.scenes),
}


def _decoder(path: Path) -> tuple[str, Decoder]:
    """By the file's first bytes, whatever its name says."""
    if ngff.is_zarr(path):
        return "OME-Zarr", ngff.scenes
    with reading(path, "an image"):
        suffix = path.suffix.lower()
        if suffix in _VENDOR_SUFFIXES:
            raise InputError(f"{suffix[1:].upper()} files are not read; {_CONVERT}")
        with path.open("rb") as file:
            start = file.read(10)
        for signature, found in _SIGNATURES.items():
            if start.startswith(signature):
                return found
        if suffix == ".nd2" and start[4:8] == b"jP  ":  # the old kind starts as JPEG 2000 does
            return "ND2", nikon.scenes
        if suffix == ".ome":
            return "OME-XML", tiff.companion_scenes
        if start.startswith(b"\x89HDF"):
            raise InputError("HDF5 files are not read; export it as TIFF or .npy")
        raise InputError(f"is not a {KINDS} file; {_CONVERT}")


def _checked(scene: Scene, kind: str) -> Decoded:
    with about(scene), explaining(kind):
        decoded = scene.read()
        if decoded.pixels.size == 0:
            raise InputError("holds no pixels")
        return decoded


def _checked_pyramid(scene: Scene, kind: str) -> Pyramid | None:
    with about(scene), explaining(kind):
        pyramid = scene.pyramid()
    if pyramid is None:
        return None

    def read(level: int, window: Window) -> Decoded:
        with about(scene), explaining(kind):
            return pyramid.read(level, window)

    def check() -> None:
        with about(scene), explaining(kind):
            pyramid.check()

    return pyramid._replace(read=read, check=check)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[list[Scene]]:
    """The scenes that have pixels in a file. Only headers are read until a scene's `read`."""
    kind, decoder = _decoder(path)
    with contextlib.ExitStack() as files:
        with about(path), explaining(kind):
            scenes = decoder(path, files)
            if not scenes:
                raise InputError("holds no image")
        yield [
            dataclasses.replace(
                scene,
                read=functools.partial(_checked, scene, kind),
                files=scene.files or (path,),
                pyramid=functools.partial(_checked_pyramid, scene, kind),
            )
            for scene in scenes
        ]


def listed(path: Path) -> list[Scene]:
    """A file's scenes, not to be read. If it cannot be opened, one that stands for it."""
    unread = functools.partial(decode, path)
    try:
        with opened(path) as scenes:
            return [dataclasses.replace(scene, read=unread, pyramid=no_pyramid) for scene in scenes]
    except (InputError, OSError):
        return [Scene(path, unread, files=(path,))]


def _form(decoded: Decoded) -> tuple[object, ...]:
    sizes = np.round(decoded.pixel_size or (), 6).tolist()
    return decoded.pixels.shape, decoded.axes, decoded.channel_names, sizes


def _stacked(path: Path, scenes: list[Scene]) -> Decoded:
    """Scenes of one form as a stack. Much smaller ones than the first are previews."""
    first = scenes[0].read()
    planes = [first.pixels]
    for scene in scenes[1:]:
        decoded = scene.read()
        areas = [np.prod([d.pixels.shape[d.axes.index(a)] for a in "YX"]) for d in (first, decoded)]
        if 2 * areas[1] < areas[0]:
            note(scene, "left out, being much smaller than the first scene")
        elif _form(decoded) == _form(first):
            planes.append(decoded.pixels)
            with about(path):
                check_size((1,), len(planes) * first.pixels.nbytes)
        else:
            raise InputError(
                f"{path}: holds {len(scenes)} separate images that differ in form. The commands "
                "and segment_files take each in turn; read_image takes one with scene="
            )
    if len(planes) == 1:
        return first
    return first._replace(pixels=np.stack(planes), axes="P" + first.axes)


def decode(path: Path, scene: int | None = None) -> Decoded:
    """One scene of a file, counted from 0; or all of them, along a leading axis if several."""
    with opened(path) as scenes:
        if scene is None:
            return _stacked(path, scenes)
        if not 0 <= scene < len(scenes):
            raise InputError(f"{path}: has scenes 0 to {len(scenes) - 1}, not {scene}")
        return scenes[scene].read()
