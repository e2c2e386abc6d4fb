"""Properties of the parsers that we wrote: sound input gives its values, and damage an error."""

import contextlib
import copy
import json
import re
import warnings

import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from roifile import ImagejRoi
from skimage import measure
from test_drawn import FEATURES, feature
from test_regions import composite, rectangle

from jaxbind import InputError, InputWarning
from jaxbind.io import read_mask
from jaxbind.io.images import read_channels

PIXELS = np.random.default_rng(0).integers(0, 4096, (3, 2, 6, 8), np.uint16)
MICRONS = {"nanometer": 1e-3, "micrometer": 1, "millimeter": 1e3}
SIZES = st.floats(0.01, 100)
NAMES = st.text("aZ9 -κµ漢<&'", min_size=1, max_size=6).map(lambda name: f"n{name}n")
ODD = st.sampled_from([None, True, -1, 0, 1e308, 10**400, float("nan"), "", "x", [], [[]], {}])
CORNERS = st.lists(st.tuples(*[st.integers(-40, 200)] * 2), min_size=3, max_size=9).map(
    lambda points: np.array(points) / 8 + np.random.default_rng(0).random((len(points), 2)) / 9
)


@contextlib.contextmanager
def read_or_refused(path):
    """Any other exception, and any other warning, fails."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            yield
        except InputError as error:
            assert str(error).startswith(str(path))  # noqa: PT017
    assert all(each.category is InputWarning for each in said), str(said[0])


def damaged(data, tree):
    """JSON with one value replaced, or one key left out."""
    tree, places = copy.deepcopy(tree), []

    def walk(node):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            places.append((node, key))
            if isinstance(node[key], dict | list):
                walk(node[key])

    walk(tree)
    node, key = places[data.draw(st.integers(0, len(places) - 1))]
    if data.draw(st.booleans()):
        node[key] = data.draw(ODD)
    else:
        del node[key]
    return tree


@given(corners=CORNERS, name=st.sampled_from(["a.roi", "a.geojson"]))
def test_any_polygon_holds_the_pixels_whose_centres_are_inside(tmp_path_factory, corners, name):
    path = tmp_path_factory.mktemp("polygon") / name
    if name == "a.roi":
        ImagejRoi.frompoints(corners).tofile(path)
    else:
        path.write_text(json.dumps(feature(corners.tolist())))
    centres = np.argwhere(np.ones((16, 20)))[:, ::-1] + 0.5
    inside = measure.points_in_poly(centres, corners).reshape(16, 20)
    if inside.any():
        assert (read_mask(path, inside.shape) == inside).all()
    else:
        with pytest.raises(InputError, match="covers no pixel"):
            read_mask(path, inside.shape)


@settings(max_examples=100)
@given(data=st.data())
def test_damaged_geojson(tmp_path_factory, data):
    path, features = tmp_path_factory.mktemp("geojson") / "a.geojson", copy.deepcopy(FEATURES)
    features[0]["properties"] |= {"objectType": "annotation", "classification": {"names": ["a"]}}
    features[1]["geometry"]["plane"] = {"z": 0, "t": 0}
    path.write_text(json.dumps(damaged(data, {"features": features})))
    with read_or_refused(path):
        labels = read_mask(path, (12, 20))
        assert (labels.shape, labels.dtype) == ((12, 20), np.int32)


@settings(max_examples=100)
@given(data=st.data(), kind=st.integers(0, 2))
def test_damaged_regions(tmp_path_factory, data, kind):
    path = tmp_path_factory.mktemp("roi") / "a.roi"
    polygon = ImagejRoi.frompoints([[1.5, 1], [9, 2], [5, 9]], name="a")
    roi = [polygon, rectangle(1, 2, 9, 8), composite(0, 1, 1, 1, 9, 2, 2, 9, 9, 2, 9, 4)][kind]
    stored = bytearray(roi.tobytes())
    changes = st.tuples(st.integers(4, len(stored) - 1), st.sampled_from([0, 1, 127, 128, 255]))
    for place, value in data.draw(st.lists(changes, min_size=1, max_size=3)):
        stored[place] = value
    path.write_bytes(stored)
    with read_or_refused(path):
        assert read_mask(path, (12, 20)).max() >= 1


def write_ome(path, **metadata):
    tifffile.imwrite(path, PIXELS, ome=True, metadata={"axes": "TCYX", **metadata})


@given(down=SIZES, right=SIZES, gap=SIZES, names=st.lists(NAMES, min_size=2, max_size=2))
def test_ome_gives_its_sizes_names_and_measured_times(tmp_path_factory, down, right, gap, names):
    path = tmp_path_factory.mktemp("ome") / "a.tif"
    write_ome(
        path,
        PhysicalSizeY=1e3 * down,
        PhysicalSizeYUnit="nm",
        PhysicalSizeX=right,
        TimeIncrement=1000,
        Channel={"Name": names},
        Plane={"DeltaT": [gap * (plane // 2) + plane % 2 for plane in range(6)]},
    )
    image = read_channels(path)
    assert (*image.pixel_size, image.frame_interval) == pytest.approx((down, right, gap))
    assert image.times == pytest.approx((0, gap, 2 * gap))
    assert image.names == tuple(names)


@settings(max_examples=100)
@given(data=st.data(), value=st.sampled_from(["", "x", "-1", "0", "7", "1e999", "nan", "9" * 12]))
def test_damaged_ome_never_gives_other_pixels(tmp_path_factory, data, value):
    path = tmp_path_factory.mktemp("ome") / "a.tif"
    write_ome(path, PhysicalSizeX=1, PhysicalSizeY=1, Plane={"DeltaT": list(range(6))})
    xml = tifffile.tiffcomment(path)
    spans = [found.span() for found in re.finditer(r'(?<==")[^"]*', xml)]
    start, end = data.draw(st.sampled_from(spans))
    tifffile.tiffcomment(path, xml[:start] + value + xml[end:])
    with read_or_refused(path):
        image = read_channels(path, 0)
        assert np.array_equal(image.whole.pixels.ravel(), PIXELS.ravel())
        assert np.isfinite([*(image.pixel_size or ()), image.frame_interval or 0]).all()


def test_a_negative_page_is_not_counted_from_the_end(tmp_path):
    write_ome(path := tmp_path / "a.tif")
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('IFD="0"', 'IFD="-1"'))
    with pytest.raises(InputError, match="negative page"):
        read_channels(path)


def ngff(names, scale, unit):
    axes = [{"name": name, "type": "space", "unit": unit} for name in names]
    axes[1] = {"name": names[1], "type": "channel"}
    finest = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    channels = [{"label": "a"}, {"label": "b"}]
    return {"multiscales": [{"axes": axes, "datasets": [finest]}], "omero": {"channels": channels}}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("ngff") / "a.zarr"
    zarr.open_group(path, mode="w", zarr_format=2).create_array("0", data=PIXELS)
    return path


@given(
    names=st.tuples(*(st.just(usual) | NAMES for usual in "zcyx")),
    scale=st.lists(SIZES, min_size=4, max_size=4),
    unit=st.sampled_from(sorted(MICRONS)),
)
def test_ngff_axes_are_known_by_their_type_and_order(store, names, scale, unit):
    (store / ".zattrs").write_text(json.dumps(ngff(names, scale, unit)))
    image = read_channels(store)
    assert image.axes == "ZYX"
    assert np.array_equal(image.pixels, PIXELS)
    expected = MICRONS[unit] * np.delete(scale, 1)
    assert (image.z_step, *image.pixel_size) == pytest.approx(expected)


@settings(max_examples=100)
@given(data=st.data())
def test_damaged_ngff_never_gives_other_pixels(store, data):
    attributes = damaged(data, ngff("zcyx", [2, 1, 0.5, 0.5], "micrometer"))
    (store / ".zattrs").write_text(json.dumps(attributes))
    with read_or_refused(store):
        image = read_channels(store, 0)
        assert np.array_equal(image.whole.pixels.ravel(), PIXELS.ravel())
        assert np.isfinite([*(image.pixel_size or ()), image.z_step or 0]).all()
