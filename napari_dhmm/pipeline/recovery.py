"""Which lifetimes a recording could have shown: loops of known lifetime are put into its own noise, and fitted."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from ..arrays import Array
from ..errors import DhmmError
from ..kinetics.bead import Bead, deinterleave, interleave
from ..kinetics.field import fit_field
from ..kinetics.model import priors
from ..kinetics.model.detection import DEEP_LOOP, resolution_s
from ..kinetics.model.step_models import Model
from ..kinetics.reference.spiking import Loop, Noise, with_loops
from ..kinetics.summary.estimates import Estimate
from ..progress import Progress
from ..tables import wording
from ..tables.recovery import COLUMNS, Recovery
from ..tables.result import BeadView, ResultTables
from .fitting import fit_options

RUNS, _N_LIFETIMES = 4, 6  # Together they take less than 30 fits do.
_SHORTEST, _LONGEST = 0.15, 0.1  # A share of the resolution, and one of the recording.
_LEAST_NOISE = 15  # In units of the time in which a bead explores its range.
_OPEN_GATE = 1.7  # Where the loop is assumed: how far out it can form, over its own RMS.


@dataclass(frozen=True)
class _Host:
    """A real bead, with its gaps and its control, and the ``noise`` that is to carry the loops.

    That is of one series at half the time step, if the bead has two fields that were fitted as ``one_chain``.
    """

    bead: Bead
    noise: Noise
    one_chain: bool

    @classmethod
    def of(cls, view: BeadView, dt_s: float, with_its_model: bool) -> "_Host":
        assert view.fit is not None
        control = Bead(view.name, view.control.usable_nm, dt_s) if view.control else None
        model = view.fit.model if with_its_model else None
        bead = Bead(str(view.bead), view.fit.as_modelled(view.usable_nm), dt_s, control=control, model=model)
        if control:
            unlooped_nm = control.fields @ view.fit.rounding
        else:
            near_a_loop = maximum_filter1d(view.fit.states > 0, 2 * round(3 * bead.correlation_time_s / dt_s) + 1)
            unlooped_nm = np.where(near_a_loop[..., None], np.nan, bead.fields)
        series = interleave(unlooped_nm) if view.fit.one_chain else unlooped_nm
        return cls(bead, Noise.of(series), view.fit.one_chain)

    @property
    def noise_s(self) -> float:
        return len(self.noise) * self.bead.dt_s / (1 + self.one_chain)

    def with_loops(self, loop: Loop, dwells_s: tuple[float, float], seed: list[int]) -> Bead:
        per_frame = 1 + self.one_chain
        unlooped, looped = np.array(dwells_s) / self.bead.dt_s * per_frame
        n = len(self.bead) * per_frame
        series = with_loops(self.noise, loop, n, (unlooped, looped), np.random.default_rng(seed))
        fields = deinterleave(series) if self.one_chain else series
        return replace(self.bead, fields=np.where(np.isnan(self.bead.fields), np.nan, fields)).centred()


def measure_recovery(results: ResultTables, n_runs: int, progress: Progress) -> Recovery:
    progress("Reading the noise", 0, 1)
    views = _beads_that_can_loop(results)
    hosts = _hosts(views, results)
    model = _typical_model(views)
    loop, duration_s = _loop_of(model, results), float(np.median([host.bead.seen_s for host in hosts]))
    shortest_s = max(_SHORTEST * resolution_s(model, loop.ratio), 2 * model.dt_s)
    spaced_s = np.geomspace(shortest_s, max(_LONGEST * duration_s, 4 * shortest_s), _N_LIFETIMES)
    lifetimes_s = [float(f"{lifetime_s:.2g}") for lifetime_s in spaced_s]
    between_s = _time_between_loops_s(results, duration_s)
    options = replace(fit_options(results.settings), dead_time_s=None)
    if options.n_states and not hosts[0].bead.model:  # There is one loop here, however many the recording has.
        options = replace(options, n_states=2)

    found: dict[float, list[Estimate]] = {lifetime_s: [] for lifetime_s in lifetimes_s}
    for done, (lifetime_s, _) in enumerate(product(lifetimes_s, range(n_runs))):

        def report(*_: object, done: int = done) -> None:
            progress("Fitting known loops", done, _N_LIFETIMES * n_runs)

        dwells_s = max(between_s, lifetime_s), lifetime_s
        beads = [host.with_loops(loop, dwells_s, [done, number]) for number, host in enumerate(hosts)]
        population = fit_field(beads, options, report).population
        found[lifetime_s].append(population.quantities["tau_lb_s"] if population else Estimate())
    table = pd.DataFrame([_row(*pair) for pair in found.items()], columns=COLUMNS)
    in_controls = all(host.bead.control for host in hosts)
    return Recovery(table, n_runs, len(hosts), 1 - loop.ratio, len(model.states) > 1, between_s, in_controls)


def _beads_that_can_loop(results: ResultTables) -> list[BeadView]:
    if not results.fitted:
        raise DhmmError("These tracks have not been fitted yet. Fit them first.")
    beads = results.summary[(results.summary.status == "ok") & (results.summary.n_states > 0)]
    beads = beads[beads.pooled.eq(True)] if "pooled" in beads else beads
    if "p_active" in beads and (beads.p_active >= 0.5).any():
        beads = beads[beads.p_active >= 0.5]
    if not len(beads):
        raise DhmmError("No bead of this result was fitted, so there is no noise to put loops into.")
    return [results.bead(bead) for bead in beads.bead.tolist()]


def _hosts(views: list[BeadView], results: ResultTables) -> list[_Host]:
    """A bead that is seldom unlooped and has no control borrows the noise of the bead that has the most."""
    settings = results.settings
    hosts = [
        _Host.of(view, results.run["clock"]["dt_s"], bool(settings.model or settings.looped_control)) for view in views
    ]
    richest = max(hosts, key=lambda host: host.noise_s)
    least_s = _LEAST_NOISE * richest.bead.memory * richest.bead.dt_s
    if richest.noise_s < least_s:
        raise DhmmError(
            f"No bead is unlooped for {least_s:.0f} s, in frames that follow each other, so there is too little noise "
            "to put loops into. Fit the recording with a --control."
        )
    return [host if host.noise_s >= least_s else replace(host, noise=richest.noise) for host in hosts]


def _typical_model(views: list[BeadView]) -> Model:
    models = [view.fit.model for view in views if view.fit and view.fit.model]
    return sorted(models, key=lambda model: (len(model.states), model.rms_nm[0]))[len(models) // 2]


def _loop_of(model: Model, results: ResultTables) -> Loop:
    """Take the loop in which the beads spend most time. Where none was seen, assume one of a usual depth."""
    if len(model.states) == 1:
        return Loop(DEEP_LOOP, DEEP_LOOP**-priors.MOBILITY_PER_SIZE.mean, _OPEN_GATE * DEEP_LOOP)
    shares = results.states[results.states.state.between(1, len(model.states) - 1)].groupby("state").occupancy.sum()
    level = int(shares.idxmax()) if len(shares) else 1
    unlooped, looped = (model.states[state].equilibrium for state in (0, level))
    ratio_of_times = looped.correlation_time_s(model.dt_s) / unlooped.correlation_time_s(model.dt_s)
    return Loop(looped.rms_nm / unlooped.rms_nm, ratio_of_times, model.gates_nm[level] / unlooped.rms_nm)


def _time_between_loops_s(results: ResultTables, duration_s: float) -> float:
    """It is the one that was measured, but short enough for every bead to loop several times."""
    rows = wording.by_quantity(results.population)
    measured_s = rows[wording.leading_lifetimes(rows)[1]].value
    return float(f"{np.fmin(measured_s, _LONGEST * duration_s):.2g}")


def _row(true_s: float, estimates: list[Estimate]) -> tuple[float, ...]:
    """A run has found the loops if it gives their lifetime. The last two numbers are of those runs."""
    numbers = [estimate for estimate in estimates if np.isfinite(estimate.value)]
    if not numbers:
        return true_s, 0.0, np.nan, np.nan
    covers: Array = np.array([estimate.low <= true_s <= estimate.high for estimate in numbers])
    median_s = np.median([estimate.value for estimate in numbers])
    return true_s, len(numbers) / len(estimates), float(f"{median_s:.4g}"), float(covers.mean())
