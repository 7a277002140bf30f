"""Steps across gaps, in another buffer and with a known error, on tethers that owe nothing to the package."""

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, codes, harmonic, shared, switching
from scipy import stats

import napari_dhmm as nd
from napari_dhmm.kinetics.bead import Bead
from napari_dhmm.kinetics.dataset import Dataset
from napari_dhmm.kinetics.model import priors
from napari_dhmm.kinetics.model.densities import StepTables
from napari_dhmm.kinetics.model.emissions import Emissions, Makeup

QUANTITIES = ["tau_lb_s", "mean_unlooped_dwell_s", "looping_probability"]


def pooled(result):
    return result.population.set_index("quantity").loc[QUANTITIES]


def test_each_step_has_the_density_of_an_autoregressive_tether_for_its_own_time():
    rng, memory = np.random.default_rng(0), 0.8
    xy_nm, pace = harmonic(900, 300, memory), np.where(np.arange(900) < 500, 1.0, 0.5)
    xy_nm[rng.random(len(xy_nm)) < 0.5] = np.nan
    bead = Bead("", xy_nm[None], 0.04, circumstances=np.column_stack([pace, 0 * pace]))
    emissions = Emissions.first_guess(np.log(300), np.log(-np.log(memory)), hardness=-7, dt_s=0.04)
    shared_values = {name: np.full((1, 1), value) for name, value in emissions.values.items()}
    own, dataset = dict.fromkeys(Makeup().names, np.zeros((1, 1))), Dataset((bead,))
    descriptions = emissions.describe(shared_values, own, Makeup(), dataset.traits, n_segments=6)[..., 0]
    tables = StepTables.of(descriptions, dataset.all_steps, np.zeros(1, int), dataset.traits, [None])
    (densities,), _ = tables.densities(n_levels=1)

    seen = np.flatnonzero(np.isfinite(xy_nm[:, 0]))
    starts, ends = seen[:-1][np.diff(seen) <= 6], seen[1:][np.diff(seen) <= 6]
    kept = (memory ** ((ends - starts) * pace[starts]))[:, None]
    wanted = stats.norm.logpdf(xy_nm[ends], kept * xy_nm[starts], 300 * np.sqrt((1 - kept**2) / 2)).sum(axis=1)
    floor = priors.outlier_density(bead.rms_nm)
    assert np.log(densities[starts] * floor, dtype=float) == pytest.approx(np.maximum(wanted, np.log(floor)), abs=0.06)
    assert np.all(np.delete(densities, starts) == 1)


@pytest.mark.parametrize("loops", [True, False])
def test_a_known_error_weighs_its_points_and_makes_no_state(loops):
    rng, n, tables = np.random.default_rng(0), 6000, []
    states = [switching(n + 2000, (400, 300), seed)[2000:] * loops for seed in range(4)]
    for bead, its_states in enumerate(states):
        error_nm = np.where(switching(n, (300, 300), 10 + bead), rng.uniform(20, 90, n), 5)
        x_nm, y_nm = (harmonic(n, np.array([300, 220])[its_states], seed=bead) + rng.normal(0, error_nm, (2, n)).T).T
        tables.append(pd.DataFrame({"bead": bead, "frame": range(n), "x_nm": x_nm, "y_nm": y_nm, "error_nm": error_nm}))
    result = nd.analyze(pd.concat(tables), IN_NM)
    assert result.beads.usable_s.min() > 0.97 * n * 0.04
    assert result.shared_states.rms_nm.tolist() == pytest.approx([300, 220][: 1 + loops], rel=0.025)
    assert pooled(result).value.looping_probability == pytest.approx(np.mean(states), abs=0.03)


@pytest.mark.parametrize(
    ("name", "n_beads", "truth"),
    [
        ("even_frames_only", 6, [10, 20, 1 / 3]),
        ("glycerol", 10, [17.3, 20.7, 0.46]),
        ("lone_on_a_moving_stage", 1, [28.8, 22.4, 0.55]),
    ],
)
def test_all_of_these_recordings_counts(name, n_beads, truth):
    result = nd.analyze(shared(f"defaults/{name}.csv.gz"))
    found = pooled(result)
    assert found.value.tolist() == pytest.approx(truth, rel=0.15) and (found.n_beads == n_beads).all()
    assert (found.low < truth).all() and (found.high > truth).all()
    assert not {"noisy", "sway", "off_anchor"} & set(codes(result))
    assert ("viscosity_changes" in codes(result)) == (name == "glycerol")


def test_points_that_are_lost_in_one_state_leave_its_share_as_it_is():
    states = switching(15_000, (300, 300))
    xy_nm = harmonic(len(states), np.array([300, 200])[states])
    xy_nm[(states == 0) & (np.arange(len(states)) % 30 < 10)] = np.nan
    result = nd.analyze(xy_nm, IN_NM.replace(include=[0]))  # Screening takes such gaps for the edge of the frame.
    assert pooled(result).value.looping_probability == pytest.approx(states.mean(), abs=0.02)


def test_a_given_model_is_not_used_in_another_buffer(tmp_path):
    glycerol = shared("defaults/glycerol.csv.gz")
    learned = nd.analyze(glycerol)
    (change_s,) = next(found.values["times_s"] for found in learned.diagnostics if found.code == "viscosity_changes")
    learned.bead(learned.beads.bead[0]).fit.model.save(tmp_path / "model.json")
    given = nd.analyze(glycerol, nd.Settings(model=tmp_path / "model.json"))
    assert pooled(given).low.tau_lb_s < 17.3 < pooled(given).high.tau_lb_s
    longest_part_s = max(change_s, learned.tracks.time_s.max() - change_s)
    assert given.beads.usable_s.max() < 1.02 * longest_part_s
