"""The real Lac repressor beads, each alone and in every group."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pandas as pd

import napari_dhmm as nd
from napari_dhmm.messages.numbers import with_interval
from napari_dhmm.pipeline.fitting import fit_recordings, prepare
from napari_dhmm.pipeline.reading import read_recording

from ..doc_tables import DATA, Row
from .common import each_in_a_process

IN_NM = nd.Settings(units="nm", frame_interval=1 / 30)
VBTPM = {
    "bead1_trj": [(151, 1)],
    "bead2_trj": [(145, 1)],
    "bead3_trj": [(136, 1)],
    "bead4_trj": [(148, 0.59), (130, 0.32), (112, 0.06)],
}


def _states(pairs):
    return ", ".join(f"{rms:.0f} nm" + (f" ({share:.2f})" if len(pairs) > 1 else "") for rms, share in pairs)


def alone():
    for path in sorted((DATA / "lac").glob("*.mat")):
        name, result = path.stem.removesuffix("_raw"), nd.analyze(path, IN_NM)
        row, ours = result.summary.iloc[0], result.states[["rms_nm", "occupancy"]].to_numpy()
        share = result.population.set_index("quantity").loc["looping_probability", ["value", "low", "high"]]
        theirs = VBTPM.get(name, [])
        if name == "bead4_trj":
            target, met = "within 6 nm and 0.06", len(ours) == 3 and bool(np.all(abs(ours - theirs) <= (6, 0.06)))
        elif name == "bead3_trj":  # Beside its control, its one level is a loop.
            target, met = "an interval that holds 0.96", share.low <= 0.96 <= share.high
        else:
            target, met = "no_transitions", row.verdict == "no_transitions"
        measured = f"{_states(ours)}; looped {with_interval(*share)}; {row.stuck_fraction:.1%} stuck"
        yield Row(name, _states(theirs), measured, target, met)


def run_group(group):
    """``group`` holds (bead, kind of trace, whether with its control). Returns a row for each bead."""
    recordings = []
    for bead, kind, with_control in group:
        settings = IN_NM.replace(control=DATA / f"lac/bead{bead}_cal_raw.mat" if with_control else None)
        recording = read_recording(DATA / f"lac/bead{bead}_{kind}_raw.mat", settings)
        recordings.append(replace(prepare(recording, settings, {"name": str(bead)}), prefix=f"{bead}/"))
    results = fit_recordings(recordings)
    said = any(found.code == "two_readings" for found in results[0].diagnostics)
    return [
        (str(group), bead, kind, said, *result.summary.loc[0, ["looped_fraction", "tau_lb_s"]])
        for (bead, kind, _), result in zip(group, results, strict=True)
    ]


def in_groups():
    sets = [beads for size in (2, 3, 4) for beads in combinations((1, 2, 3, 4), size)]
    groups = [[(bead, "cal", False) for bead in beads] for beads in sets]
    for beads in sets:
        for controls in product((False, True), repeat=len(beads)):
            groups.append([(bead, "trj", control) for bead, control in zip(beads, controls, strict=True)])
    rows = [row for rows in each_in_a_process(run_group, groups) for row in rows]
    table = pd.DataFrame(rows, columns=["group", "bead", "kind", "said", "looped", "tau_lb_s"])
    with_protein, controls = table[table.kind == "trj"], table[table.kind == "cal"]
    for bead, reference, limits in (
        (1, "0", (0, 0.1)),
        (2, "0", (0, 0.1)),
        (3, "about 1", (0.9, 1)),
        (4, "0.38", (0.3, 0.48)),
    ):
        own = with_protein[with_protein.bead == bead]
        measured = f"{own.looped.min():.2f} to {own.looped.max():.2f}"
        if bead > 2:
            measured += f"; its own tau_LB {own.tau_lb_s.min():.0f} to {own.tau_lb_s.max():.0f} s"
        yield Row(
            f"Bead {bead}: looped share in {len(own)} groups",
            reference,
            measured,
            str(limits),
            own.looped.between(*limits).all(),
        )
    said = with_protein.groupby("group").said.first()
    yield Row("Groups that give two readings", "", f"{said.sum()} of {len(said)}")
    looping = controls.groupby("group").looped.max() > 0
    yield Row("Groups of controls that loop", "none", f"{looping.sum()} of {len(looping)}", "none", not looping.any())
