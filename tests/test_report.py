"""Quality flags, and the report in a browser. The labels are given, so no model runs."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from test_plates import rows

import jaxbind
from jaxbind import InputError, io, synthetic
from jaxbind.analysis import quality

HOSTILE = "A01_s1 <img src=x onerror=alert(1)> <!--<script> {{script}} \"'&#é%41"
FAULTS = {
    "B01": "defocused",
    "B02": "saturated",
    "B03": "large-object",
    "B04": "uneven",
    "B05": "dim",
    "B06": "empty",
    "B07": "sparse",
    "B08": "failed",
}
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def field(seed, fault=""):
    rng = np.random.default_rng(seed)
    labels = synthetic.cell_shapes(seed, (160, 160), diameter=14, density=0.2)
    disc = np.hypot(*np.indices(labels.shape) - 70.0) < 30
    labels *= labels <= {"empty": 0, "sparse": 3}.get(fault, 999)
    labels[disc & (fault == "large-object")] = 999
    light = rng.uniform(600, 1000, 1000)[labels] * (labels > 0) + 500 * disc * (fault == "uneven")
    light = ndimage.gaussian_filter(light, 3 if fault == "defocused" else 1)
    light *= {"saturated": 7, "dim": 0.1}.get(fault, 1)
    return rng.poisson(light + 100).clip(0, 4095).astype(np.uint16), labels


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    root = tmp_path_factory.mktemp("report")
    sound = {HOSTILE: ""} | {
        f"A{column:02}_s{site}": "" for column in range(2, 8) for site in (1, 2)
    }
    for seed, (name, fault) in enumerate((sound | FAULTS).items()):
        image, labels = field(seed, fault)
        io.write_labels(root / "images" / f"{name}.tif", image)
        io.write_labels(root / "masks" / f"{name}.tif", labels)
    (root / "images/B08.tif").write_text("</script><b>not an image")
    jaxbind.measure_files(root / "images", root / "masks", root / "out")
    return root / "out"


def test_each_fault_gets_its_flag_and_sound_fields_none(results):
    flags = {row["well"]: row["flags"] for row in rows(results / "counts.csv") if row["flags"]}
    assert flags == FAULTS
    assert [row["flagged"] for row in rows(results / "wells.csv")] == ["0"] * 7 + ["1"] * 8


def test_fields_are_judged_against_their_own_batch():
    def flags(name, values):
        sound = quality.Quality(50, 100, 150, 0.1, 0, 100, 0.01)
        return [
            " ".join(each) for each in quality.flag([sound._replace(**{name: v}) for v in values])
        ]

    assert flags("focus", [0.1, 0.1, 0.11, 0.05]) == ["", "", "", "defocused"]
    assert flags("focus", [0.2, 0.1, 0.14, 0.07, 0.05]) == [""] * 5  # unlike images
    assert flags("saturation", [0, 0, 0.1]) == ["", "", "saturated"]
    assert flags("saturation", [0.1, 0.1, 0.1, 0.3]) == ["", "", "", "saturated"]
    assert flags("typical_area", [100, 110, 90, 20]) == ["", "", "", "cell-size"]
    assert flags("largest_area", [5000]) == ["large-object"]


def test_large_blurred_cells_are_flagged_in_a_batch_whose_focus_drifts():
    labels = synthetic.cell_shapes(0, (320, 320), diameter=70, density=0.4)
    fields = []
    for blur in *np.linspace(1, 3.5, 9), 8:
        image = ndimage.gaussian_filter(100.0 * (labels > 0), blur)
        image += np.random.default_rng(0).normal(0, 1, image.shape)
        fields.append(quality.assess(image, image[None], labels, np.bincount(labels.ravel())[1:]))
    assert quality.flag(fields) == [[]] * 9 + [["defocused"]]


def test_the_report_is_made_again_from_the_results_alone(results, tmp_path):
    copy = Path(shutil.copytree(results, tmp_path / "out"))
    (copy / "report.html").write_text("my notes")
    assert jaxbind.report(copy).read_bytes() == (results / "report.html").read_bytes()
    assert (copy / "report.html").read_text() == "my notes"
    (copy / "A02_s1_outlines.png").write_bytes(b"")
    (copy / "A02_s2_labels.tif").unlink()
    assert "A02_s2_labels.tif: no such file" in jaxbind.report(copy).read_text("utf-8")
    with pytest.raises(InputError, match="holds no results"):
        jaxbind.report(results.parent / "masks")


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not os.environ.get("NEEDS_BROWSER"):
        pytest.importorskip("playwright")
        if not chromium:
            pytest.skip("no Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=OFFLINE)


@pytest.fixture
def page(browser):
    """Fails the test if the page raises an error, opens an alert or asks for more than files."""
    page, trouble = browser.new_page(offline=True), []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("dialog", lambda dialog: trouble.append(dialog) or dialog.dismiss())
    page.on("request", lambda sent: sent.url.startswith(("file:", "data:")) or trouble.append(sent))
    yield page
    page.close()
    assert not trouble


def test_the_page_shows_flagged_fields_first_and_filters_by_well(page, results):
    page.goto((results / "report.html").as_uri())
    assert page.locator(".field .flags").all_inner_texts() == [*FAULTS.values(), *[""] * 13]
    assert (page.locator("button.well").count(), page.locator(".well.flagged").count()) == (15, 8)
    assert page.locator("#histograms figcaption").all_inner_texts()[2:] == ["area_px", "mean_c0"]
    page.select_option("#metric", "fields")
    page.get_by_label("A03: fields 2").click()
    assert page.locator(".field .name").all_inner_texts() == ["A03_s1.tif", "A03_s2.tif"]
    assert page.locator("#histograms .own").count() == 4
    page.click("#all-wells")
    page.fill("#search", "DEFOC")
    assert page.locator(".field .name").all_inner_texts() == ["B01.tif"]


@pytest.mark.parametrize("alone", [False, True])
def test_a_click_enlarges_a_field_with_its_numbers_and_names_stay_text(
    page, results, tmp_path, alone
):
    path = (
        Path(shutil.copy(results / "report.html", tmp_path)) if alone else results / "report.html"
    )
    page.goto(path.as_uri())
    page.get_by_text(f"{HOSTILE}.tif", exact=True).click()
    assert page.inner_text("#viewer-name") == f"{HOSTILE}.tif"
    assert page.locator("img[src=x]").count() == 0
    loaded = "data:image/jpeg" if alone else "file:"
    page.wait_for_selector(f"#large[src^='{loaded}']")
    assert page.evaluate("large.decode().then(() => large.naturalWidth)") == 160

    labels = tifffile.imread(results / f"{HOSTILE}_labels.tif")
    frame, numbers = page.locator("#large").bounding_box(), page.locator("#numbers text").all()
    assert frame["width"] > 400
    assert len(numbers) == labels.max()
    for number in numbers[::5]:
        box = number.bounding_box()
        x, y = (
            (box[at] + box[size] / 2 - frame[at]) / frame[size]
            for at, size in (("x", "width"), ("y", "height"))
        )
        assert labels[int(160 * y), int(160 * x)] == int(number.text_content())
    page.keyboard.press("ArrowLeft")
    assert "is not a TIFF" in page.inner_text("#viewer-facts")
