"""Real images, and a movie and a table that were simulated outside this project."""

import numpy as np
import pandas as pd

import napari_dhmm as nd

from ..doc_tables import DATA, Row

PIXEL_NM = (65, 62.5)


def independent_simulation():
    result = nd.analyze(DATA / "simulated/lab_table.txt", nd.Settings(pixel_size=PIXEL_NM))
    joined = result.tracks.merge(pd.read_csv(DATA / "simulated/lab_table_truth.csv.gz")).query("bead < 3")
    right = (joined.state == joined.looped).fillna(False).groupby(joined.bead).mean()
    taus, realised = result.summary.tau_lb_s[:3].to_numpy(), np.array([9.0, 7.3, 11.3])
    calls = result.summary.verdict.fillna(result.summary.status).tolist()
    wanted = ["looping"] * 3 + ["no_transitions", "stuck", "asymmetric"]
    yield Row(
        "lab_table: the six beads",
        "3 loop, 1 does not, 1 stuck, 1 double",
        ", ".join(calls),
        "as the truth",
        calls == wanted,
    )
    yield Row(
        "lab_table: points right", "", ", ".join(f"{share:.1%}" for share in right), "at least 96%", right.min() >= 0.96
    )
    off = np.mean(abs(taus / realised - 1))
    yield Row(
        "lab_table: tau_LB (s)",
        "9.0, 7.3, 11.3",
        f"{', '.join(f'{tau:.1f}' for tau in taus)}; {off:.0%} off",
        "within 12% on average",
        off < 0.12,
    )
    truth = pd.read_csv(DATA / "simulated/dic_interlaced_truth.csv.gz")
    for tracker, limit in (("fast", 6.5), ("trackpy", None)):
        tracks = nd.track(
            DATA / "simulated/dic_interlaced.tif",
            nd.Settings(pixel_size=PIXEL_NM, frame_interval=0.04, tracker=tracker),
        ).tracks
        places = tracks.groupby("bead")[["x_px", "y_px"]].transform("mean") // 56
        tracks = tracks.assign(bead=(places.x_px + 3 * places.y_px).astype(int)).merge(
            truth, on=["bead", "frame", "field"], suffixes=("", "_true")
        )
        errors = (tracks[["x_px", "y_px"]].to_numpy() - tracks[["x_px_true", "y_px_true"]].to_numpy()) * PIXEL_NM
        rms, found = np.sqrt(np.nanmean(errors**2, axis=0)), np.isfinite(errors[:, 0]).sum()
        measured = "{} points; {:.1f}, {:.1f} nm RMS; SD {:.1f}, {:.1f} nm".format(
            found, *rms, *np.nanstd(errors, axis=0)
        )
        yield Row(
            f"dic_interlaced, `--tracker {tracker}`: error in x, y",
            "6000 points",
            measured,
            f"at most {limit} nm" if limit else "",
            not limit or (rms.max() <= limit and found == 6000),
        )


def images():
    settings = nd.Settings(pixel_size=100, frame_interval=0.04)
    ours = nd.track(DATA / "movies/trapped_bead.avi", settings).tracks[["x_px", "y_px"]].to_numpy()
    apart = np.std(ours - np.loadtxt(DATA / "movies/trapped_bead_track.txt", skiprows=1)[:, 1:3], axis=0)
    yield Row(
        "trapped_bead.avi: SD from its author's track",
        "0.22, 0.29 px by cross-correlation",
        "{:.2f}, {:.2f} px".format(*apart),
        "within 0.4 px",
        apart.max() < 0.4,
    )
    for name in (
        "movies/stuck.tif",
        "stills/ringed_beads.jpg",
        "stills/interlaced_columns.png",
        "stills/dic_agar_beads.tiff",
    ):
        result = nd.track(DATA / name, settings)
        measured = f"{len(result.beads)} beads, {result.settings.contrast}, {result.settings.fields}"
        yield Row(name.split("/")[1], "", f"{measured}; {result.run['found']['objects_not_tracked']} passed over")
    free = nd.track(
        DATA / "movies/bulk-water.mov",
        nd.Settings(pixel_size=350, frame_interval=1 / 24, tracker="trackpy", drift="none"),
    )
    lasting = free.beads[free.beads.status != "short"]
    yield Row(
        "bulk-water.mov, `--tracker trackpy`: tracks over 5 s",
        "all diffuse freely",
        f"{len(lasting)}, of which {np.mean(lasting.status == 'free'):.0%} called free",
    )
