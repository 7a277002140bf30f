"""Does the fitted model reproduce the trace that it was fitted to?"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array, length
from ...errors import DhmmError
from ..bead import Bead
from ..dataset import Dataset
from ..fit import as_fields
from ..inference.given import given_chains
from ..inference.surfaces import Grid, OnAGrid
from ..model.sampling import draw_trace
from ..model.step_models import Model
from ..model.steps import Steps, draw_walk, step_densities
from ..model.transitions import Kinetics
from ..reference.calibrate import StepMoments
from .bead_fit import Fit
from .estimates import dwell_kinds
from .timeline import Dwells

_SIMULATED_POINTS = 100_000


@dataclass(frozen=True)
class Comparison:
    x: Array
    measured: Array
    modelled: Array


@dataclass(frozen=True)
class ModelCheck:
    """``step_moments`` holds (measured, modelled) for each visited state; ``survival`` one curve for each."""

    radial_density: Comparison
    autocorrelation: Comparison
    step_moments: dict[int, tuple[StepMoments, StepMoments]]
    survival: dict[int, Comparison]


@dataclass(frozen=True)
class Surface:
    """``ln_p[i, j]`` at ``tau_lf_s[i]`` and ``tau_lb_s[j]``, from its maximum. The paper's region is ln_p > -2."""

    tau_lf_s: Array
    tau_lb_s: Array
    ln_p: Array


def _model_of(fit: Fit) -> Model:
    if fit is None or fit.model is None:
        raise DhmmError("The bead was rejected or too short to fit, so there is no model to check.")
    return fit.model


def _autocorrelation(fields: Array, lags: Array) -> Array:
    n = fields.shape[1]
    known, filled = np.isfinite(fields[..., 0]), np.nan_to_num(fields)
    sums = [np.einsum("fnk,fnk->", filled[:, lag:], filled[:, : n - lag]) for lag in lags]
    counts = [np.count_nonzero(known[:, lag:] & known[:, : n - lag]) for lag in lags]
    return np.array(sums) / np.maximum(counts, 1) / 2


def _model_moments(model: Model, state: int, measured: StepMoments) -> StepMoments:
    """At the same radii, by integrating the step density."""
    own = model.states[state]
    correlation = min(own.equilibrium.lag_one_correlation, 0.9999)
    reach_nm = min(5 * model.rms_nm[state] * np.sqrt(1 - correlation**2), 1.3 * own.rho_max_nm)
    axis = np.linspace(-reach_nm, reach_nm, 31)
    rho, along, across = np.meshgrid(measured.rho_nm, axis, axis[15:] + (axis[1] - axis[0]) / 2, indexing="ij")
    along = along + correlation * rho  # Around where a step is expected to end, on one side of the radius.
    weights = step_densities(model.tables[[state]], rho.ravel(), along.ravel(), across.ravel(), 1e-300).reshape(
        rho.shape
    )
    mean, square, sideways = (
        (weights * values).sum(axis=(1, 2)) / weights.sum(axis=(1, 2)) for values in (along, along**2, across**2)
    )
    return StepMoments(
        measured.rho_nm, measured.count, mean - measured.rho_nm, np.sqrt(square - mean**2), np.sqrt(sideways)
    )


def check_model(xy_nm: ArrayLike, fit: Fit) -> ModelCheck:
    """Measured against simulated radial distribution, autocorrelation, step moments and dwell survival."""
    model = _model_of(fit)
    fields, dt_s = fit.as_counted(as_fields(xy_nm, model.dt_s)), model.dt_s
    rng = np.random.default_rng(0)
    visited = [int(state) for state in np.flatnonzero(fit.occupancy)]
    simulated, states = draw_trace(
        model, np.nan_to_num(fit.rates_per_s[None]) * dt_s, np.zeros(_SIMULATED_POINTS), visited[0], rng
    )
    steps = Steps.of(fields)
    rho = steps.rho_nm[np.isfinite(steps.rho_nm)]
    edges = np.linspace(0, 1.1 * rho.max(), 50)
    # Weighted to the measured occupancy, so that the luck of the simulated dwells is not mistaken for misfit.
    weights = (fit.occupancy / np.maximum(np.bincount(states, minlength=len(fit.occupancy)), 1))[states]
    radial = Comparison(
        (edges[1:] + edges[:-1]) / 2,
        np.histogram(rho, edges, density=True)[0],
        np.histogram(length(simulated), edges, weights=weights)[0] / edges[1],
    )
    lags = np.unique(np.linspace(0, max(4 * model.correlation_time_s / dt_s, 4), 16).astype(int))
    lags = lags[lags < fields.shape[1]]
    walks = {state: draw_walk(model.states[state].table, _SIMULATED_POINTS // 2, rng)[None] for state in visited}
    modelled = np.sum([fit.occupancy[state] * _autocorrelation(walk, lags) for state, walk in walks.items()], axis=0)
    measured = {state: StepMoments.of(steps, fit.states.ravel() == state) for state in visited}
    moments = {state: (seen, _model_moments(model, state, seen)) for state, seen in measured.items()}
    dwells = Dwells.of(fit.states.reshape(len(fields), -1)[0], np.isfinite(fields[0, :, 0]), dt_s)
    survival = {}
    for state in visited:
        times = np.sort(dwells.length[(dwells.state == state) & ~dwells.censored]) * dt_s
        if len(times):
            shares, lifetimes_s = dwell_kinds(fit.components, state, fit.mean_dwell_s[state])
            lasting = np.exp(-times[:, None] / lifetimes_s) @ shares
            survival[state] = Comparison(times, 1 - np.arange(len(times)) / len(times), lasting)
    return ModelCheck(radial, Comparison(lags * dt_s, _autocorrelation(fields, lags), modelled), moments, survival)


def likelihood_surface(xy_nm: ArrayLike, fit: Fit) -> Surface:
    """ln P on a logarithmic grid of lifetimes around a two-state fit."""
    model = _model_of(fit)
    if len(model.states) != 2 or fit.verdict != "looping" or np.isnan(fit.rates_per_s).any():
        raise DhmmError("A likelihood surface needs a looping bead fitted with two states.")
    kinetics = Kinetics.of_rates(fit.rates_per_s, model.openness)
    offsets = np.linspace(-1, 1, 25) * 4 / np.sqrt(max(fit.n_events, 1))
    dataset = Dataset((Bead("trace", fit.as_counted(as_fields(xy_nm, model.dt_s)), model.dt_s, model=model),))
    grid = Grid(kinetics, -offsets, -offsets)
    (chain,) = given_chains(dataset, n_levels=2)
    (by_first_state,) = OnAGrid(dataset, grid).by_first_state(chain)
    ln_p = np.logaddexp.reduce(by_first_state, axis=-1)
    tau_lf_s, tau_lb_s = np.outer([kinetics.flows().tau_lf_s, kinetics.flows().tau_lb_s], np.exp(offsets))
    return Surface(tau_lf_s, tau_lb_s, ln_p - ln_p.max())
