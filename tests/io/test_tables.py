import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from helpers import CAMERA, PIXEL_NM, harmonic
from hypothesis import given
from hypothesis import strategies as st

import napari_dhmm as nd
from napari_dhmm.io.track_tables.table import read_table

XY = np.random.default_rng(0).uniform(10, 700, (30, 2, 2)).round(2)  # Frame, bead, axis.
FRAME, BEAD = np.indices(XY.shape[:2]).reshape(2, -1)
TRACKPY = pd.DataFrame(
    {"y": XY[..., 1].ravel(), "x": XY[..., 0].ravel(), "mass": 1.5, "frame": FRAME, "particle": BEAD}
)
TEXT = TRACKPY.to_csv(index=False, lineterminator="\n")


def positions_px(path, settings=CAMERA):
    recording = read_table(path, settings)
    assert recording.dt_s == pytest.approx(0.04)
    return np.stack([track.xy_nm[0] for track in recording.tracks], axis=1) / PIXEL_NM


def from_text(tmp_path, text, settings=CAMERA):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    return read_table(tmp_path / "t.csv", settings)


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    style=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), (";", ".")]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Exp\N{LATIN SMALL LETTER E WITH ACUTE}rience 12, 3 May\n\n", "# 2 beads\n"]),
    upper=st.booleans(),
    shuffle=st.booleans(),
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path_factory, encoding, style, newline, title, upper, shuffle):
    table = TRACKPY.sample(frac=1, random_state=0) if shuffle else TRACKPY
    text = table.rename(columns=str.upper if upper else str).to_csv(
        index=False, sep=style[0], decimal=style[1], lineterminator="\n"
    )
    (path := tmp_path_factory.mktemp("t") / "t.csv").write_bytes((title + text).replace("\n", newline).encode(encoding))
    assert positions_px(path) == pytest.approx(XY)


def write_hdf5_mat(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["beads"] = XY.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_trackmate(path):
    head = "LABEL,ID,TRACK_ID,POSITION_X,POSITION_Y,POSITION_T,FRAME\nLabel,Spot ID,Track ID,X,Y,T,Frame\n"
    head += "Label,Spot ID,Track ID,X,Y,T,Frame\n,,,(micron),(micron),(sec),\n"
    rows = [
        f"ID{r.Index},{r.Index},{r.particle},{r.x * 0.065},{r.y * 0.0625},{r.frame * 0.04},{r.frame}"
        for r in TRACKPY.itertuples()
    ]
    path.write_text(head + "\n".join([*rows, "ID99,99,,1.5,1.5,0.0,0"]))


WRITERS = {
    "trackpy.csv": lambda path: TRACKPY.to_csv(path),
    "trackpy_indexed.csv": lambda path: TRACKPY.set_index("frame", drop=False).to_csv(path),
    "packed.csv.gz": lambda path: TRACKPY.to_csv(path),
    "book.xlsx": lambda path: TRACKPY.to_excel(path, index=False, startrow=2),
    "trackmate.csv": write_trackmate,
    "napari_points.csv": lambda path: TRACKPY.rename(
        columns={"frame": "axis-0", "y": "axis-1", "x": "axis-2", "particle": "track_id"}
    )[["axis-0", "axis-1", "axis-2", "track_id"]].to_csv(path, index_label="index"),
    "napari_tracks.csv": lambda path: TRACKPY.rename(columns={"frame": "t", "particle": "track_id"}).to_csv(
        path, index=False
    ),
    "units.csv": lambda path: pd.DataFrame(
        {
            "Time [ms]": FRAME * 40 + 9000,
            "Bead": BEAD,
            "X (\N{MICRO SIGN}m)": TRACKPY.x * 0.065,
            "Y (\N{MICRO SIGN}m)": TRACKPY.y * 0.0625,
        }
    ).to_csv(path, index=False, encoding="cp1252"),
    "wide.txt": lambda path: np.savetxt(path, XY.reshape(30, 4), header="x1 y1 x2 y2"),
    "array.npy": lambda path: np.save(path, XY),
    "v5.mat": lambda path: scipy.io.savemat(path, {"beads": XY, "note": "text"}),
    "v73.mat": write_hdf5_mat,
}


@pytest.mark.parametrize("name", WRITERS)
def test_layouts(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert positions_px(tmp_path / name) == pytest.approx(XY)


def test_plain_columns_keep_a_lost_point_as_a_gap(tmp_path):
    for gap in ("nan nan", "NaN NaN"):
        xy_nm = from_text(tmp_path, f"5.5 2\n1.25 3\n{gap}\n4.5 1\n").tracks[0].xy_nm[0]
        assert np.isnan(xy_nm[:, 0]).tolist() == [False, False, True, False]
    assert "1 empty rows" in from_text(tmp_path, "x,y\n5.5,2\n1.25,3\n,\n4.5,1\n").warnings[0]


def test_the_lab_layout_alternates_between_fields(tmp_path):
    rows = [
        f"{5000 + 20 * row}\t7\t{XY[row, 0, 0]}\t{XY[row, 0, 1]}\t12\t{XY[row, 1, 0]}\t{XY[row, 1, 1]}"
        for row in range(30)
        if row != 4
    ]
    recording = from_text(
        tmp_path, "Run 3\n12 May\ntime\tid\tx\ty\tid\tx\ty\n" + "\n".join(rows), nd.Settings(pixel_size=1)
    )
    assert (recording.fields, recording.dt_s, [track.bead for track in recording.tracks]) == (
        ("even", "odd"),
        0.04,
        [7, 12],
    )
    assert recording.tracks[1].xy_nm[1] == pytest.approx(XY[1::2, 1])
    assert np.isnan(recording.tracks[0].xy_nm[0, 2]).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c\n1.5,2,3\n2,1,3\n", "no columns that are known"),
        ("x,y\n", "no rows of numbers"),
        ("frame,x,y\n0,1.5,2\n1,oops,3\n2,1,1\n", "line 3, column 2, 'oops'"),
        ("frame;x;y\n0;1.5;2\n1;2,5;3\n2;1,5;1\n", "mixes decimal"),
        ("frame\tx\ty\n0\t1,500\t2\n1\t2,250\t3\n", "thousands"),
        ("frame,x,y\n0,1,5,2,5\n1,2,5,3,5\n", "more cells than its header"),
        ("frame,x,y\n0,1,2\n0,5,6\n1,1,2\n", "several positions"),
        ("frame,x (nm),y (um)\n0,1,2\n1,5,6\n", "different units"),
        ("frame,x (inch),y (inch)\n0,1,2\n1,5,6\n", "unknown unit"),
        ("frame,x,y\n0,1,2\n1,5,6\n90000000000,1,2\n", "over the limit"),
        ("".join(f"{0.04 * row},{row % 3}\n" for row in range(20)), "time and not x"),
    ],
)
def test_an_unclear_table_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(nd.DhmmError, match=message):
        from_text(tmp_path, text)


def test_scale_and_clock_are_never_guessed(tmp_path):
    with pytest.raises(nd.DhmmError, match="--pixel-size"):
        from_text(tmp_path, TEXT, nd.Settings(frame_interval=0.04))
    for text in (TEXT, "time,x,y\n0,1,2\n40,3,4\n80,2,2\n"):
        with pytest.raises(nd.DhmmError, match="--frame-interval"):
            from_text(tmp_path, text, nd.Settings(pixel_size=65))


def test_a_pickle_is_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").mkdir, ()

    np.save(tmp_path / "a.npy", np.array([Trap()], object), allow_pickle=True)
    with pytest.raises(nd.DhmmError, match="pickled"):
        nd.track(tmp_path / "a.npy", CAMERA)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(("rate", "tick_s"), [(50, 0.0156), (70, 0.01), (700, 0.001), (30, 0.1)])
def test_a_coarse_clock_invents_no_gaps(rate, tick_s):
    frames = np.arange(3000)
    table = pd.DataFrame({"frame": frames, "time (s)": np.floor(frames / rate / tick_s) * tick_s, "x": 1.0, "y": 2.0})
    for columns in (table, table.drop(columns="frame")) if tick_s < 1 / rate else (table,):
        recording = read_table(columns, nd.Settings(units="nm"))
        assert recording.dt_s == pytest.approx(1 / rate, rel=2e-3) and len(recording.frames) == 3000


def test_frequent_dropped_frames_are_still_gaps():
    kept = np.flatnonzero(np.random.default_rng(0).random(3000) > 0.1)
    recording = read_table(pd.DataFrame({"time (s)": kept * 0.04, "x": 1.0, "y": 2.0}), nd.Settings(units="nm"))
    assert np.flatnonzero(np.isfinite(recording.tracks[0].xy_nm[0, :, 0])).tolist() == (kept - kept[0]).tolist()


def test_uneven_or_unshared_times():
    times = np.r_[np.arange(900) * 0.04, 36 + np.arange(600) * 0.01]
    with pytest.raises(nd.DhmmError, match="not evenly spaced"):
        read_table(pd.DataFrame({"time (s)": times, "x": 1.0, "y": 2.0}), CAMERA)
    staggered = TRACKPY.assign(time_s=FRAME * 0.04 + BEAD * 0.002)
    assert positions_px(staggered) == pytest.approx(XY)
    with pytest.raises(nd.DhmmError, match=r"'frame' column|not evenly"):
        read_table(staggered.drop(columns="frame"), CAMERA)


@pytest.mark.parametrize("header", ["frame,id,x,y,id,x,y\n", ""])
def test_a_frame_counter_is_not_read_as_milliseconds(tmp_path, header):
    recording = from_text(tmp_path, header + "".join(f"{row},1,5.5,6,2,7,8\n" for row in range(30)))
    assert (recording.dt_s, recording.fields) == (0.04, ("all",))


@pytest.mark.parametrize("columns", [["frame", "time_s"], ["frame"], ["time_s"]])
@pytest.mark.parametrize("lag_s", [0, 0.02])
def test_labelled_fields_with_a_row_missing(columns, lag_s):
    table = TRACKPY.assign(field=np.array(["odd", "even"])[BEAD], time_s=FRAME * 0.04 + BEAD * lag_s).drop(
        index=[10, 21]
    )
    recording = read_table(table[["x", "y", "field", *columns]], CAMERA.replace(fields="bottom-first"))
    wanted = XY.copy()
    wanted[5, 0] = wanted[10, 1] = np.nan
    assert (recording.fields, recording.dt_s) == (("odd", "even"), 0.04)
    np.testing.assert_allclose(recording.tracks[0].xy_nm.swapaxes(0, 1) / PIXEL_NM, wanted)
    with pytest.raises(nd.DhmmError, match="even or odd"):
        read_table(table.assign(field=table.particle), CAMERA)


LOST = XY.copy()
LOST[25:, 1] = np.nan
ZEROS, SECONDS = np.nan_to_num(LOST), np.arange(30) * 0.04


def beads_as_structs(lengths):
    beads = np.zeros(2, [("Xraw", object), ("Yraw", object)])
    for bead, length in enumerate(lengths):
        beads[bead] = LOST[:length, bead, 0], LOST[:length, bead, 1]
    return beads


@pytest.mark.parametrize(
    ("variables", "columns"),
    [
        ({"X": LOST[..., 0].T, "Y": LOST[..., 1].T, "other": np.ones((30, 2))}, None),
        ({"e": {"x": ZEROS[..., 0], "y": ZEROS[..., 1], "t": SECONDS[:, None] * (ZEROS[..., 0] > 0)}}, None),
        ({"TPMdata": {"TimeSec": SECONDS, "Bead": beads_as_structs([30, 25])}}, None),
        ({"lacX": ZEROS[..., 0].T * 65, "lacY": ZEROS[..., 1].T * 62.5}, None),
        ({"a": LOST[..., 0], "b": LOST[..., 1], "c": SECONDS * 1000, "x": np.ones((9, 2))}, "x=a,y=b,time=c:ms"),
    ],
)
def test_matlab_variables(tmp_path, variables, columns):
    scipy.io.savemat(tmp_path / "a.mat", variables)
    tracks = read_table(tmp_path / "a.mat", CAMERA.replace(columns=columns)).tracks
    assert [own.xy_nm.shape for own in tracks] == [(1, 30, 2), (1, 25, 2)]
    assert tracks[1].xy_nm[0] / PIXEL_NM == pytest.approx(XY[:25, 1])


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"x": XY[..., 0], "y": XY[:20, :, 1]}, r"not clear.*x \(30 x 2\), y \(20 x 2\).*--columns"),
        (dict.fromkeys(("x1", "y1", "x2", "y2"), XY[..., 0]), "not clear"),
        ({"x": XY[:, 0, 0], "t": SECONDS}, "one axis only"),
    ],
)
def test_doubtful_matlab_variables_are_listed(tmp_path, variables, message):
    scipy.io.savemat(tmp_path / "a.mat", variables)
    with pytest.raises(nd.DhmmError, match=message):
        read_table(tmp_path / "a.mat", CAMERA)


@pytest.mark.parametrize("columns", ["x=Ost,y=Nord,time=Zeit:ms,bead=Nr", "bead=4, X=3:px, y=2:px, time=1:ms"])
def test_columns_by_name_or_number_with_their_units(tmp_path, columns):
    table = pd.DataFrame({"Zeit (s)": FRAME * 40, "Nord": TRACKPY.y, "Ost": TRACKPY.x, "Nr": BEAD})
    table.to_csv(path := tmp_path / "a.csv", index=False, sep=";", decimal=",")
    with pytest.raises(nd.DhmmError, match=r"It holds: Zeit \(s\), Nord, Ost, Nr.*--columns"):
        read_table(path, CAMERA)
    assert positions_px(path, nd.Settings(pixel_size=PIXEL_NM, columns=columns)) == pytest.approx(XY)
    with pytest.raises(nd.DhmmError, match=r"no column 'West' for x.*3 Ost"):
        read_table(path, CAMERA.replace(columns="x=West,y=Nord"))


def test_sheets_are_chosen_with_columns(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        TRACKPY.to_excel(book, sheet_name="all", index=False)
        for axis, name in enumerate(("along", "across")):
            pd.DataFrame(XY[..., axis], pd.Index(SECONDS, name="Time"), ["a", "b"]).to_excel(book, sheet_name=name)
    with pytest.raises(nd.DhmmError, match="--columns sheet=NAME"):
        read_table(path, CAMERA)
    for columns in ("sheet=all", "x=along,y=across"):
        assert positions_px(path, CAMERA.replace(columns=columns)) == pytest.approx(XY)


@pytest.mark.parametrize("columns", ["x=a", "a,b", "x=a,y=b,z=c", "x=a,y=b,x=c", "x=,y=b"])
def test_a_wrong_columns_option_is_refused(columns):
    with pytest.raises(nd.DhmmError, match="--columns cannot be"):
        nd.Settings(columns=columns)


def test_a_row_of_zeros_is_a_lost_bead_unless_the_bead_moves_about_the_origin():
    table = TRACKPY.rename(columns={"particle": "aoi"})
    table.loc[11, ["x", "y"]] = 0
    assert np.isnan(read_table(table, CAMERA).tracks[1].xy_nm[0, 5]).all()
    centred = table.assign(x=table.x - 350 * (table.x > 0), y=table.y - 350 * (table.y > 0))
    assert read_table(centred, CAMERA).tracks[1].xy_nm[0, 5].tolist() == [0, 0]


def test_one_time_out_of_order_in_a_table_changes_nothing():
    table = TRACKPY.assign(time_s=np.where(FRAME == 12, 0.01, FRAME * 0.04))
    assert positions_px(table, nd.Settings(pixel_size=PIXEL_NM)) == pytest.approx(XY)


@pytest.mark.parametrize("n_beads", [1, 3])
@pytest.mark.parametrize("fault", ["coarse", "wrong"])
def test_times_alone_place_the_rows_although_some_are_equal_or_wrong(n_beads, fault):
    times = (
        np.floor(np.arange(900) / 3 + 0.01) / 10
        if fault == "coarse"
        else np.where(np.arange(900) == 400, 0, np.arange(900) / 30)
    )
    beads = [harmonic(900, seed=bead) + 5000 * bead for bead in range(n_beads)]
    table = pd.concat(
        [pd.DataFrame({"bead": at, "time_s": times, "x": xy[:, 0], "y": xy[:, 1]}) for at, xy in enumerate(beads)]
    )
    recording = read_table(table, nd.Settings(units="nm"))
    assert recording.dt_s == pytest.approx(1 / 30, rel=2e-3)
    np.testing.assert_allclose([track.xy_nm[0] for track in recording.tracks], beads)


@pytest.mark.parametrize("n_beads", [2, 7, 60])
def test_beads_that_share_their_times_without_a_bead_column_are_told_apart_by_anchor_or_refused(n_beads):
    anchors = np.c_[np.divmod(np.arange(n_beads), 8)] * 3000.0
    xy = np.stack([harmonic(200, seed=bead) + anchor for bead, anchor in enumerate(anchors)], axis=1).reshape(-1, 2)
    table = pd.DataFrame({"time_s": np.repeat(np.arange(200) / 30, n_beads), "x": xy[:, 0], "y": xy[:, 1]})
    for rows in (table, table.sample(frac=0.9, random_state=0).sort_values(["time_s", "y"])):
        tracks = read_table(rows, nd.Settings(units="nm")).tracks
        found = sorted((np.nanmean(track.xy_nm[0], axis=0) / 3000).round().tolist() for track in tracks)
        assert found == (anchors / 3000).tolist()
    centred = table.assign(x=xy[:, 0] - np.tile(anchors[:, 0], 200), y=xy[:, 1] - np.tile(anchors[:, 1], 200))
    with pytest.raises(nd.DhmmError, match="several positions"):
        read_table(centred, nd.Settings(units="nm"))
