"""The step densities, against integrals and against the paper's Appendix B."""

import numpy as np
import pytest
from helpers import central_differences, harmonic
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import napari_dhmm as nd
from napari_dhmm.kinetics.bead import Bead
from napari_dhmm.kinetics.dataset import Dataset
from napari_dhmm.kinetics.model import priors
from napari_dhmm.kinetics.model.densities import StepTables
from napari_dhmm.kinetics.model.paper_step import PaperStep
from napari_dhmm.kinetics.model.standard_step import wall_steps
from napari_dhmm.kinetics.model.steps import Steps, step_densities
from napari_dhmm.kinetics.model.wall_step import WallStep

PAPER = nd.load_model("beausang2007")


def density_on_grid(table, rho):
    x, y = np.meshgrid(np.arange(-1500, 1500, 2.0) + 1, np.arange(-1500, 1500, 10.0))
    p = step_densities(table[None], np.full(x.size, rho), x.ravel(), y.ravel(), 0.0)[:, 0] * 20
    return x.ravel(), y.ravel(), p


@pytest.mark.parametrize("rho", [0.0, 200.0, 440.0])
def test_the_truncated_gaussian_has_the_moments_of_appendix_b(rho):
    x, y, p = density_on_grid(PAPER.states[1].table, rho)
    assert p.sum() == pytest.approx(1, abs=1e-3)
    assert p[x > 450].sum() == 0
    assert p @ x == pytest.approx(rho - 0.238 * rho - 7.9e-4 * rho**2 + 6.3e-8 * rho**3, abs=0.2)
    assert np.sqrt(p @ x**2 - (p @ x) ** 2) == pytest.approx(
        30.6 / (1 + np.exp((rho - 107.95) / 173.8)) + 66.42, abs=0.2
    )
    assert np.sqrt(p @ y**2) == pytest.approx(11.43 / (1 + np.exp((rho - 126.3) / 177.06)) + 67.86, abs=0.2)


def test_moments_are_matched_where_the_cutoff_bites():
    x, _, p = density_on_grid(PaperStep((0, -0.3, 0, 0), (0, 1, 1, 100), (0, 1, 1, 100), 500.0).table, 480.0)
    assert (p @ x, np.sqrt(p @ x**2 - (p @ x) ** 2)) == pytest.approx((336, 100), abs=0.5)


def test_a_wall_step_is_normalised_and_without_its_wall_is_harmonic():
    assert density_on_grid(WallStep((60, 35, 40), 1200.0).table, 700.0)[2].sum() == pytest.approx(1, abs=1e-3)
    free = WallStep((75, 50, 0), 2000.0)  # Pull 0.75, and steps of a tenth of the reach.
    x, y, p = density_on_grid(free.table, 300.0)
    assert p / 20 == pytest.approx(stats.norm.pdf(x, 225, 200) * stats.norm.pdf(y, 0, 200), rel=2e-3, abs=1e-15)
    assert free.equilibrium.rms_nm == pytest.approx(200 * np.sqrt(2 / (1 - 0.75**2)), rel=2e-3)
    assert free.equilibrium.lag_one_correlation == pytest.approx(0.75, abs=2e-3)


def test_the_preset_has_the_ranges_and_the_correlation_time_of_the_paper():
    assert PAPER.rms_nm == pytest.approx([345, 140], rel=0.015)
    assert PAPER.correlation_time_s == pytest.approx(0.14, abs=0.01)


def tables_of(bead, description):
    dataset = Dataset((bead,))
    return StepTables.of(
        np.reshape(description, (1, 1, 1, 7)), dataset.all_steps, np.zeros(1, int), dataset.traits, [None]
    )


def ln_densities(bead, description):
    """Return those of the fit's own kernel, in 1 / nm^2."""
    densities = tables_of(bead, description).densities(n_levels=1)[0][0, :-1]
    return np.log(densities * priors.outlier_density(bead.rms_nm), dtype=float)


def test_without_a_wall_the_fitted_density_is_that_of_an_autoregressive_tether():
    xy, memory = harmonic(2000, 300, 0.75), 0.75
    description = [np.log(300), np.log(-np.log(memory)), -7, 0, 0, 0, 0]
    wanted = stats.norm.logpdf(xy[1:], memory * xy[:-1], 300 * np.sqrt((1 - memory**2) / 2)).sum(axis=1)
    # The softest wall that is tabulated still takes a little from the farthest steps.
    assert ln_densities(Bead("", xy[None], 0.04), description) == pytest.approx(wanted, abs=0.05)


@pytest.mark.parametrize(("mobility", "hardness"), [(-1.2, 0.5), (-0.3, -1), (-2, 1.5)])
def test_the_fitted_density_is_the_one_that_is_saved_and_has_the_rms_of_its_size(mobility, hardness):
    xy = harmonic(2000, 170, np.exp(-np.exp(mobility)))
    ((saved,),) = wall_steps(np.log([[300]]), np.array([[mobility]]), np.array([[hardness]]))
    steps = Steps.of(xy[None])
    wanted = np.log(step_densities(saved.table[None], steps.rho_nm, steps.along_nm, steps.across_nm, 0.0)[:-1, 0])
    found = ln_densities(Bead("", xy[None], 0.04), [np.log(300), mobility, hardness, 0, 0, 0, 0])
    least = np.log(priors.outlier_density(np.sqrt(2 * np.mean(xy**2))))
    assert found == pytest.approx(np.maximum(wanted, least), abs=0.03)
    assert saved.equilibrium.rms_nm == pytest.approx(300, rel=0.003)


def test_a_centre_and_an_oval_only_move_and_stretch_the_density():
    xy = harmonic(500, 200)
    moved = Bead("", (xy * np.exp([0.2, -0.2]) + [40, -70])[None], 0.04)
    shape, centre = [np.log(300), -1.2, 0], np.array([40, -70]) / moved.rms_nm
    wanted = ln_densities(Bead("", xy[None], 0.04), [*shape, 0, 0, 0, 0])
    assert ln_densities(moved, [*shape, *centre, 0.2, 0]) == pytest.approx(wanted, abs=1e-4)


@given(st.integers(0, 10_000))
def test_the_scores_equal_the_differences_of_the_density(seed):
    bead = Bead("", harmonic(300, 200, seed=seed)[None], 0.04)
    description = np.array([np.log(300), -1.2, 0, 0, 0, 0, 0]) + np.random.default_rng(seed).normal(0, 0.05, 7)
    tables = tables_of(bead, description)
    densities, _ = tables.densities(n_levels=1)
    gradient, _ = tables.derivatives(densities, np.ones_like(densities))
    wanted = central_differences(lambda at: ln_densities(bead, at).sum(), description, 2e-3)
    assert gradient.ravel() == pytest.approx(wanted, rel=0.01, abs=0.5)


def test_the_information_is_the_weighted_sum_of_the_scores_outer_products():
    bead, description = Bead("", harmonic(700, 200)[None], 0.04), np.array([np.log(280), -1.1, 0.2, 0.05, 0, 0, 0])
    weights = np.random.default_rng(0).random((1, len(bead)), np.float32)
    tables = tables_of(bead, description)
    _, information = tables.derivatives(tables.densities(n_levels=1)[0], weights)
    scores = central_differences(lambda at: ln_densities(bead, at), description, 2e-3)
    wanted = scores * weights[:, :-1] @ scores.T
    units = np.sqrt(np.outer(np.diag(wanted), np.diag(wanted)))
    assert information[0, 0, 0] / units == pytest.approx(wanted / units, abs=0.002)
