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
<T><Positions><Interval><Increment>1</Increment></Interval></Positions></T>
<S><Scenes><Scene Index="0" Name="A1"/><Scene Index="1" Name="B2"/></Scenes></S>
</Dimensions></Image></Information></Metadata></ImageDocument>"""


def write_czi(path, zstd=False, times=(), apart=0):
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
            axes = [
                (b"X", 900 * scene + left - 40 + apart * (m == 1), pixels.shape[1], stored.shape[1])
            ]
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
    attached = 0
    if times:
        data = struct.pack(f"<ii{len(times)}d", 8 + 8 * len(times), len(times), *times)
        entry = struct.pack("<2s10xqi16x8s80s", b"A1", 544 + len(body), 0, b"CZTIMS", b"TimeStamps")
        body += segment(b"ZISRAWATTACH", struct.pack("<i12x128s112x", len(data), entry) + data)
        attached = 544 + len(body)
        body += segment(b"ZISRAWATTDIR", struct.pack("<i252x", 1) + entry)
    header = struct.pack("<i48xqq4xq", 1, 544 + len(body), 544, attached).ljust(512, b"\0")
    directory = struct.pack("<i124x", len(entries)) + b"".join(entries)
    path.write_bytes(segment(b"ZISRAWFILE", header) + body + segment(b"ZISRAWDIRECTORY", directory))


LIF_AXES = (1, 8, 5e-7, 2), (2, 6, 2.5e-7, 16), (3, 3, -2e-6, 192), (10, 2, 1, 576)
LIF_DYES = (0, "DAPI", 0), (0, "GFP", 96)  # tag, name and offset


def write_lif(path, axes=LIF_AXES, dyes=LIF_DYES, data=DATA):
    """One series, whose stage positions are the scenes."""
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{tag}" Resolution="12" Min="0" Max="1" '
        f'Unit="" NameOfMeasuredQuantity="" LUTName="Red" IsLUTInverted="0" BytesInc="{offset}" '
        f'BitInc="0"><ChannelProperty><Key>DyeName</Key><Value>{name}</Value></ChannelProperty>'
        "</ChannelDescription>"
        for tag, name, offset in dyes
    )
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
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, data.nbytes, 0x2A, 1) + b"M\0"
    path.write_bytes(header + block + data.tobytes())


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


@pytest.mark.parametrize("scene", [0, 1])
def test_a_colour_cameras_lif_names_each_colour_rightly(tmp_path, scene):
    stored = np.uint16([10, 100, 200]) + np.indices((2, 6, 8, 3), np.uint16)[:3].sum(0, np.uint16)
    axes = (1, 8, 1e-6, 6), (2, 6, 1e-6, 48), (10, 2, 1, 288)
    write_lif(tmp_path / "a.lif", axes, [(3, "Blue", 0), (2, "Green", 2), (1, "Red", 4)], stored)
    with decoders.opened(tmp_path / "a.lif") as scenes:
        image = read_channels(scenes[scene])
    found = dict(zip(image.names, image.pixels[:, 0, 0] - scene, strict=True))
    assert found == {"Red": 200, "Green": 100, "Blue": 10}


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ((5, 22.8, 40.8), 17.9),
        ((0, 2, 4, 6, 8, 90), 2),  # a pause
        ((0, 1, 2, 3, 13, 23, 33), None),  # two rates
        ((0, 0, 0), 1),  # not recorded, so as planned
    ],
)
@pytest.mark.parametrize("kind", ["czi", "nd2", "legacy"])
def test_the_frames_own_times_outrank_the_plan(tmp_path, monkeypatch, kind, times, expected):
    class TimeLapse(StandInND2):
        sizes = {"T": len(times), "P": 2, "Z": 3, "Y": 6, "X": 8}
        attributes = SimpleNamespace(sequenceCount=6 * len(times))
        is_legacy, calibrated = kind == "legacy", kind != "legacy"
        experiment = [
            SimpleNamespace(type="TimeLoop", parameters=SimpleNamespace(periodMs=1000)),
            SimpleNamespace(type="ZStackLoop", parameters=SimpleNamespace(stepUm=2.0)),
            *StandInND2.experiment,
        ]

        def frame_metadata(self, index):
            ms = 1000 * times[index // 6] * (index % 6 == 3)  # only the second position's count
            channel = SimpleNamespace(time=SimpleNamespace(relativeTimeMs=ms))
            return {"TimeMSec": ms} if self.is_legacy else SimpleNamespace(channels=[channel])

        def asarray(self, _):
            return np.zeros((len(times), 1, 3, 6, 8), np.uint16)

    monkeypatch.setattr(nd2, "ND2File", TimeLapse)
    path = tmp_path / "a"
    write_czi(path, times=times) if kind == "czi" else write_nd2(path)
    decoded = decoders.decode(path, 1)
    assert (decoded.frame_interval, decoded.z_step) == pytest.approx((expected, 2))
    assert decoded.times == pytest.approx([time - times[0] for time in times] * any(times))


def test_the_labels_of_a_spatialdata_store_are_no_scenes(tmp_path):
    root = zarr.open_group(tmp_path / "a.zarr", mode="w")
    for name, pixels in ("images/dapi", DATA[0, 0, 0]), ("labels/cells", DATA[0, 0, 1]):
        group = root.require_group(name)
        group.create_array("0", data=pixels)
        group.attrs["multiscales"] = [{"axes": ["y", "x"], "datasets": [{"path": "0"}]}]
    assert np.array_equal(read_image(tmp_path / "a.zarr").pixels, DATA[0, 0, 0])
    assert np.array_equal(read_image(tmp_path / "a.zarr/labels/cells").pixels, DATA[0, 0, 1])
