"""CZI, LIF, ND2 and OME-Zarr, on the smallest files that their libraries accept."""

import json
import struct
import sys
from types import SimpleNamespace

import imagecodecs
import nd2
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from jaxbind import InputError, InputWarning
from jaxbind.io import decoders, files, listing, read_image, read_picture
from jaxbind.io.images import read_channels

DATA = np.random.default_rng(0).integers(0, 4096, (2, 3, 2, 6, 8), np.uint16)  # scene, Z, C, Y, X
CZI_XML = b"""<ImageDocument><Metadata><Scaling><Items>
<Distance Id="X"><Value>5e-7</Value></Distance><Distance Id="Y"><Value>2.5e-7</Value></Distance>
<Distance Id="Z"><Value>2e-6</Value></Distance></Items></Scaling><Information><Image><Dimensions>
<Channels><Channel Name="DAPI"/><Channel Name="GFP"/></Channels>
<S><Scenes><Scene Index="0" Name="A1"/><Scene Index="1" Name="B2"/></Scenes></S>
</Dimensions></Image></Information></Metadata></ImageDocument>"""


def write_czi(path, zstd=False):
    """Each plane is a mosaic of two tiles, with a level of a pyramid; the scenes lie far apart."""

    def segment(name, data):
        return struct.pack("<16sqq", name, len(data), len(data)) + data

    body, entries = segment(b"ZISRAWMETADATA", struct.pack("<i252x", len(CZI_XML)) + CZI_XML), []
    for scene, z, c in np.ndindex(DATA.shape[:3]):
        plane = DATA[scene, z, c]
        for m, (left, pixels, step) in enumerate(
            [(0, plane[:, :5], 1), (3, plane[:, 3:], 1), (0, plane, 2)]
        ):
            stored = pixels[::step, ::step]
            axes = [(b"X", 900 * scene + left - 40, pixels.shape[1], stored.shape[1])]
            axes += [(b"Y", 7, 6, len(stored)), (b"C", c, 1, 1), (b"Z", z, 1, 1)]
            axes += [(b"S", scene, 1, 1), (b"M", m, 1, 1)]
            entry = struct.pack("<2siqii6xi", b"DV", 1, 544 + len(body), 0, 6 * zstd, len(axes))
            entry += b"".join(struct.pack("<4sii4xi", *axis) for axis in axes)
            data = stored.tobytes()
            if zstd:
                data = b"\3\1\1" + imagecodecs.zstd_encode(data[::2] + data[1::2])
            head = struct.pack("<8xq", len(data)) + entry.ljust(240, b"\0")
            body += segment(b"ZISRAWSUBBLOCK", head + data)
            entries.append(entry)
    header = struct.pack("<i48xqq12x", 1, 544 + len(body), 544).ljust(512, b"\0")
    directory = struct.pack("<i124x", len(entries)) + b"".join(entries)
    path.write_bytes(segment(b"ZISRAWFILE", header) + body + segment(b"ZISRAWDIRECTORY", directory))


def write_lif(path):
    """One series, whose stage positions are the scenes."""
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="12" Min="0" Max="1" Unit="" '
        f'NameOfMeasuredQuantity="" LUTName="Red" IsLUTInverted="0" BytesInc="{96 * c}" BitInc="0">'
        f"<ChannelProperty><Key>DyeName</Key><Value>{name}</Value></ChannelProperty>"
        "</ChannelDescription>"
        for c, name in enumerate(["DAPI", "GFP"])
    )
    axes = (1, 8, 5e-7, 2), (2, 6, 2.5e-7, 16), (3, 3, -2e-6, 192), (10, 2, 1, 576)
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{count}" Origin="0" '
        f'Length="{step * (count - 1)}" Unit="m" BytesInc="{stride}" BitInc="0"/>'
        for number, count, step, stride in axes
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="a"><Children><Element Name="scan">'
        f"<Data><Image><ImageDescription><Channels>{channels}</Channels>"
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
        '<Memory MemoryBlockID="M"/></Element></Children></Element></LMSDataContainerHeader>'
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, DATA.nbytes, 0x2A, 1) + b"M\0"
    path.write_bytes(header + block + DATA.tobytes())


def write_zarr(path, version=3):
    """A plate of two wells."""

    def describe(group, **attributes):
        group.attrs.update({"ome": attributes} if version == 3 else attributes)

    plate = zarr.open_group(path, mode="w", zarr_format=version)
    describe(plate, plate={"wells": [{"path": "A/1"}, {"path": "B/2"}]})
    axes = [{"name": "z", "unit": "micrometer"}, {"name": "stain", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
    finest = {"path": "s0", "coordinateTransformations": [{"scale": [2, 1, 25, 50]}]}
    whole = {"axes": axes, "coordinateTransformations": [{"scale": [1, 1, 10, 10]}]}
    for well, pixels in zip(["A/1", "B/2"], DATA, strict=True):
        describe(plate.require_group(well), well={"images": [{"path": "0"}]})
        field = plate.require_group(f"{well}/0")
        field.create_array("s0", data=pixels, chunks=(3, 1, 6, 8))
        names = {"channels": [{"label": "DAPI"}, {"label": "GFP"}]}
        describe(field, multiscales=[{"datasets": [finest], **whole}], omero=names)


class StandInND2:
    """No library writes ND2, so this answers as `nd2.ND2File` does."""

    sizes = dict(zip("PZCYX", DATA.shape, strict=True))
    dtype, attributes = DATA.dtype, SimpleNamespace(sequenceCount=6)
    points = [SimpleNamespace(name=name) for name in ("A1", "B2")]
    experiment = [SimpleNamespace(type="XYPosLoop", parameters=SimpleNamespace(points=points))]
    calibrated = True

    def __init__(self, _):
        volume = SimpleNamespace(axesCalibrated=(self.calibrated,) * 3)
        names = SimpleNamespace(name="DAPI"), SimpleNamespace(name="GFP")
        channels = [SimpleNamespace(channel=name, volume=volume) for name in names]
        self.metadata = SimpleNamespace(channels=channels)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def voxel_size(self):
        return 0.5, 0.25, 2.0

    def asarray(self, position):
        return DATA[position : position + 1]


def write_nd2(path):
    path.write_bytes(b"\xda\xce\xbe\x0a" * 9)


WRITERS = {
    "a.czi": (write_czi, "B2"),
    "zstd.czi": (lambda path: write_czi(path, zstd=True), "B2"),
    "a.lif": (write_lif, "scan/position1"),
    "a.nd2": (write_nd2, "B2"),
    "a.ome.zarr": (write_zarr, "B/2/0"),
    "old.zarr": (lambda path: write_zarr(path, version=2), "B/2/0"),
}


@pytest.fixture
def stand_in(monkeypatch):
    monkeypatch.setattr(nd2, "ND2File", StandInND2)


@pytest.mark.parametrize("name", WRITERS)
def test_scenes_axes_names_and_sizes_are_kept_and_limits_hold(
    tmp_path, name, monkeypatch, stand_in
):
    path, (write, last) = tmp_path / name, WRITERS[name]
    write(path)
    assert listing.find_images([tmp_path]) == [path]
    with decoders.opened(path) as scenes:
        images = [read_channels(scene) for scene in scenes]
    assert scenes[-1].name == last
    for image, expected in zip(images, DATA, strict=True):
        assert np.array_equal(image.pixels, expected)
        assert (image.axes, image.names) == ("ZYX", ("DAPI", "GFP"))
        assert (*image.pixel_size, image.z_step) == pytest.approx((0.25, 0.5, 2))
    assert np.array_equal(read_image(path, 1).pixels, DATA[:, :, 1])
    with pytest.raises(InputError, match="is a stack"):
        read_picture(path)
    monkeypatch.setattr(files, "MOST_PLANE_PIXELS", 47)
    with pytest.raises(InputError, match="claims planes of 6 x 8"):
        read_image(path, 1)


@pytest.mark.parametrize(
    ("name", "library"),
    [("a.czi", "czifile"), ("a.lif", "liffile"), ("a.nd2", "nd2"), ("a.ome.zarr", "zarr")],
)
def test_a_missing_library_is_named(tmp_path, monkeypatch, name, library):
    WRITERS[name][0](tmp_path / name)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=f"pip install {library}$"):
        read_image(tmp_path / name)


@given(name=st.sampled_from(["a.czi", "a.lif", "a.nd2"]), share=st.floats(0, 0.999))
def test_a_truncated_file_is_refused(tmp_path_factory, name, share):
    path = tmp_path_factory.mktemp("cut") / name
    WRITERS[name][0](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        read_image(path, 0)


def test_an_nd2_without_calibration_or_its_last_frames(tmp_path, monkeypatch, stand_in):
    write_nd2(tmp_path / "a.nd2")
    monkeypatch.setattr(StandInND2, "calibrated", False)
    monkeypatch.setattr(StandInND2, "attributes", SimpleNamespace(sequenceCount=4))
    with pytest.warns(InputWarning, match="stopped after 4 of 6"):
        assert read_image(tmp_path / "a.nd2", 0, scene=1).pixel_size is None


def test_a_zarr_of_pickles_is_never_loaded(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=DATA[0, 0, 0], zarr_format=2)
    assert np.array_equal(read_image(tmp_path / "a.zarr").pixels, DATA[0, 0, 0])
    header = tmp_path / "a.zarr/.zarray"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"compressor": {"id": "pickle"}}))
    with pytest.raises(InputError, match="pickles"):
        read_image(tmp_path / "a.zarr")
