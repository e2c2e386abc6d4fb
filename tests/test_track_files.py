"""`jaxbind track` and `learn-tracks`: their files, and what they refuse."""

import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile

import jaxbind
from jaxbind import InputError, InputWarning, tracking
from jaxbind.tasks.tracking import batch, exports, movies

LINEAGE = [[1, 0, 1, 0], [2, 0, 4, 0], [3, 0, 4, 0], [4, 2, 4, 1], [5, 2, 4, 1]]


def tracked():
    """Cell 1 divides after frame 1; 2 moves by 2 px a frame; 3 is missing from frame 2."""
    labels = np.zeros((5, 80, 90), np.uint16)
    labels[:2, 8:22, 10:38] = 1
    labels[2:, 8:22, 9:23], labels[2:, 8:22, 25:39] = 4, 5
    for time in range(5):
        labels[time, 34:48, 50 + 2 * time : 66 + 2 * time] = 2
    labels[[0, 1, 3, 4], 58:72, 20:38] = 3
    return labels


def untracked():
    return np.stack([np.where(frame, frame + 10 * t, 0) for t, frame in enumerate(tracked())])


def save(path, pixels, axes="TYX", **options):
    Path(path).parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, pixels, metadata={"axes": axes}, photometric="minisblack", **options)


@pytest.fixture(autouse=True)
def movie(workspace, monkeypatch, request):
    save("m.tif", untracked())
    if "picture" not in request.node.name:  # which takes most of the time
        monkeypatch.setattr(batch, "write_picture", lambda path, _: path.touch())


def test_track_writes_the_movie_the_lineage_the_table_and_a_picture(run):
    calibration = {"axes": "TYX", "unit": "um", "finterval": 10}
    tifffile.imwrite("m.tif", untracked(), imagej=True, resolution=(2, 2), metadata=calibration)
    status, _, said = run("track m.tif --out out")
    assert status == 0
    assert "5 tracks, 1 division" in said
    assert np.array_equal(tifffile.imread("out/m_tracked.tif"), tracked())
    assert np.loadtxt("out/m_tracked.txt", int).tolist() == LINEAGE
    assert jaxbind.io.read_image("out/m_tracked.tif").pixel_size == (0.5, 0.5)
    assert jaxbind.io.read_picture("out/m_tracks.png").std() > 0
    with open("out/m_tracks.csv") as file:
        rows = {(row["track"], row["time"]): row for row in csv.DictReader(file)}
    moving = rows["2", "3"]
    assert (moving["label"], moving["centre_x_px"], moving["time_s"]) == ("32", "63.5", "30")
    assert (moving["speed_px_per_frame"], moving["speed_um_per_s"]) == ("2", "0.1")
    assert (rows["4", "2"]["parent"], rows["4", "2"]["speed_px_per_frame"]) == ("1", "")
    data, graph = exports.read_layer(Path("out/m_tracks.csv"))
    assert graph == {4: [1], 5: [1]}
    assert [2, 3, 40.5, 63.5] in data.tolist()


def test_speeds_go_by_each_frames_own_time():
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "TimeIncrement": 1}
    metadata = {"axes": "TYX", "Plane": {"DeltaT": [0, 10, 20, 60, 70]}} | sizes
    tifffile.imwrite("m.ome.tif", untracked(), metadata=metadata)
    table = jaxbind.track("m.ome.tif").table
    moving = table["track"] == 2
    assert table["time_s"][moving].tolist() == [0, 10, 20, 60, 70]
    assert table["speed_um_per_s"][moving][1:] == pytest.approx([0.1, 0.1, 0.025, 0.1])


def test_exports_that_were_not_written_again_get_a_note(run):
    assert "note" not in run("track m.tif --out out --ctc")[2]
    assert "note: left m_RES, from an earlier run" in run("track m.tif --out out --gap 0")[2]


def test_a_movie_with_no_cell_gets_empty_results_and_a_picture():
    save("m.tif", 0 * tracked())
    with pytest.warns(InputWarning, match="no frame has a cell"):
        (outcome,) = jaxbind.track_files("m.tif", "out", ctc=True, geff=True)
    assert not tifffile.imread(outcome.labels).any()
    assert exports.read_layer(Path("out/m_tracks.csv"))[0].shape == (0, 4)


def test_the_challenges_layout_has_no_gap_within_a_track_and_is_read_back(run):
    for _ in range(2):
        assert run("track m.tif --out out --ctc")[0] == 0
    rows = np.loadtxt("out/m_RES/res_track.txt", int).tolist()
    assert rows == [*LINEAGE[:2], [3, 0, 1, 0], *LINEAGE[3:], [6, 3, 4, 3]]
    assert tifffile.imread("out/m_RES/mask003.tif")[60, 30] == 6
    assert tracking.score(tracking.read(tracked(), LINEAGE), tracking.read("out/m_RES")) == (1, 1)


def test_geff_holds_the_graph_of_cells(run):
    import geff

    for _ in range(2):
        assert run("track m.tif --out out --geff")[0] == 0
    graph, _ = geff.read("out/m_tracks.geff")
    cells = {node: (each["track"], each["t"]) for node, each in graph.nodes(data=True)}
    links = {(cells[source], cells[target]) for source, target in graph.edges}
    assert len(links) == 14
    assert links > {((1, 1), (4, 2)), ((1, 1), (5, 2)), ((3, 1), (3, 3))}


def test_a_folder_of_frames_is_one_movie_in_the_order_of_its_numbers():
    for time, frame in enumerate(untracked(), 8):
        save(f"frames/t{time}.tif", frame, "YX")
    assert np.array_equal(jaxbind.track("frames").labels, tracked())
    save("frames/t13.tif", untracked()[0, :50], "YX")
    with pytest.raises(InputError, match=r"t13\.tif: has the shape"):
        jaxbind.track("frames")


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("axes", ["TYX", "TZYX"])
def test_a_large_file_is_read_a_frame_at_a_time(monkeypatch, compression, axes):
    def deep(labels):
        return labels[:, None].repeat(6, 1) if "Z" in axes else labels

    save("m.tif", deep(untracked()), axes, compression=compression)
    monkeypatch.setattr(movies, "_LARGE", 0)
    monkeypatch.delattr(movies, "load")
    tracks = jaxbind.track("m.tif", z_step=2 if "Z" in axes else None)
    assert np.array_equal(tracks.labels, deep(tracked()))


def test_a_binary_movie_is_split_into_its_parts():
    with pytest.warns(InputWarning, match="binary mask"):
        assert np.array_equal(jaxbind.track(tracked() > 0).labels, tracked())


@pytest.mark.parametrize(
    ("pixels", "axes", "flags", "message"),
    [
        (tracked()[0], "YX", "", "is a single frame"),
        (tracked()[:1], "TYX", "", "is a single frame"),
        (tracked(), "ZYX", "", "no time axis"),
        (tracked(), "ZYX", "--3d", "is a single volume"),
        (tracked(), "TYX", "--3d", "no depth"),
        (tracked(), "CYX", "", "has channels"),
        (np.random.default_rng(0).poisson(50, (5, 80, 90)), "TYX", "", "looks like an image"),
        (tracked() / 2, "TYX", "", "whole numbers"),
        (tracked(), "TYX", "--gap -1", "--gap must be"),
        (tracked(), "TYX", "--images images/a.tif", "but the labels are 5 x 80 x 90"),
        (tracked(), "TYX", "--model m.tif", "m.tif"),
    ],
)
def test_what_cannot_be_tracked_gets_its_cause(run, pixels, axes, flags, message):
    save("m.tif", pixels, axes)
    status, _, said = run(f"track m.tif --out out {flags}")
    assert status != 0
    assert message in said
    assert not list(Path().glob("out/m_*"))


def test_a_bad_movie_does_not_stop_the_others(run):
    status, _, said = run("track absent.tif m.tif --out out")
    assert status == 1
    assert "absent.tif: no such file" in said
    assert Path("out/m_tracked.tif").exists()


def test_corrected_results_are_not_overwritten(run):
    run("track m.tif --out out")
    corrected = Path("out/m_tracked.txt").read_text().replace("5 2 4 1", "5 2 4 0")
    Path("out/m_tracked.txt").write_text(corrected)
    assert "would overwrite" in run("track m.tif --out out")[2]
    assert Path("out/m_tracked.txt").read_text() == corrected


@pytest.mark.parametrize("name", ["m_RES/mask000.tif", "m_tracks.geff/mine.tif"])
def test_the_exports_of_other_tools_are_not_overwritten(run, name):
    Path("out").mkdir()
    save(f"out/{name}", untracked()[1], "YX")
    assert "jaxbind did not write" in run("track m.tif --out out --ctc --geff")[2]
    assert np.array_equal(tifffile.imread(f"out/{name}"), untracked()[1])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (LINEAGE[:-1], "no row for track 5"),
        ([*LINEAGE, [6, 0, 1, 0]], "track 6, which is not in the labels"),
        ([*LINEAGE, LINEAGE[0]], "track 1 twice"),
        ([[1, 1, 2, 0], *LINEAGE[1:]], "frames count from 0"),
        ([*LINEAGE[:-1], [5, 2, 4, 9]], "parent 9, which is no track"),
        ([*LINEAGE[:-1], [5, 2, 4, 2]], "parent 2 lasts until frame 4"),
        ([row[:3] for row in LINEAGE], "line 1 is not four whole numbers"),
        (None, "needs its lineage table beside it, a.txt"),
    ],
)
def test_a_lineage_that_disagrees_with_its_labels_is_refused(run, rows, message):
    save("a.tif", tracked())
    if rows:
        np.savetxt("a.txt", rows, "%d")
    status, _, said = run("learn-tracks a.tif --out my.tracking")
    assert status != 0
    assert message in said
    assert not Path("my.tracking").exists()


def test_a_lineage_may_come_from_a_spreadsheet():
    lines = ["track;first;last;parent", *(";".join(map(str, row)) for row in LINEAGE[::-1])]
    Path("a.txt").write_text("\r\n".join(lines), "utf-16")
    assert tracking.read(tracked(), "a.txt").lineage.tolist() == LINEAGE


def test_a_lineage_may_be_saved_by_numpy_but_holds_no_fraction():
    np.savetxt("a.txt", LINEAGE)
    assert tracking.read(tracked(), "a.txt").lineage.tolist() == LINEAGE
    np.savetxt("a.txt", np.add(LINEAGE, 0.5))
    with pytest.raises(InputError, match="line 1 is not four whole numbers"):
        tracking.read(tracked(), "a.txt")


def test_a_table_of_tracks_is_read_by_its_titles():
    table = Path("a.csv")
    table.write_text('"centre_x_px","centre_y_px",time,parent,track\n"7",3,2,1,4\n,,,,\n')
    data, graph = exports.read_layer(table)
    assert (data.tolist(), graph) == ([[4, 2, 3, 7]], {4: [1]})
    table.write_text("track,parent,time,y,x\n4,1,2,3,7\n")
    with pytest.raises(InputError, match="needs the columns .* centre_y_px"):
        exports.read_layer(table)


def test_a_model_that_cannot_be_written_is_refused_before_the_work(run):
    assert "cannot be written" in run("learn-tracks absent.tif --out m.tif/my.tracking")[2]


def test_a_learned_model_is_saved_and_used(run):
    save("a.tif", tracked())
    np.savetxt("a.txt", LINEAGE, "%d")
    tracking.Model({}).save("nothing.tracking")
    assert "17 tracks" in run("track m.tif --model nothing.tracking --out out")[2]
    assert run("learn-tracks a.tif --prior nothing.tracking --out my.tracking")[0] == 0
    assert run("track m.tif --model my.tracking --out out")[0] == 0
    assert np.loadtxt("out/m_tracked.txt", int).tolist() == LINEAGE
