"""The paper's own simulations, with its printed model."""

from functools import partial
from itertools import product

import numpy as np

import napari_dhmm as nd

from ..doc_tables import Row
from .common import FIRST_SEED, covers, each, each_in_a_process, mean_looped_dwell

MODEL, M, DT, TRUE = nd.load_model("beausang2007"), 29_424, 0.04, np.array([5.8, 9.9])


def _matched(true, decoded):
    """True transitions that have a decoded one of their own, in the same direction, within a second."""
    found = 0
    for direction in (1, -1):
        free = set(np.flatnonzero(np.diff(decoded) == direction))
        for at in np.flatnonzero(np.diff(true) == direction):
            if (nearest := min(free, key=lambda other: abs(other - at), default=None)) is not None and abs(
                nearest - at
            ) <= 1 / DT:
                free.remove(nearest)
                found += 1
    return found


def _run(seed, taus=TRUE):
    xy, states = nd.simulate_trace(MODEL, M, *taus, seed=FIRST_SEED + seed)
    fit = nd.fit(xy, DT, MODEL)
    could_form = (states[:-1] == 0) & (np.hypot(*xy[1:].T) < MODEL.states[1].rho_max_nm)
    return {
        "fitted": (fit.tau_lf, fit.tau_lb),
        "known": (could_form.sum() * DT / np.sum(np.diff(states) == 1), mean_looped_dwell(states, DT)),
        "covered": (covers(fit.tau_lf_interval, taus[0]), covers(fit.tau_lb_interval, taus[1])),
        "transitions": (
            _matched(states, fit.states),
            np.count_nonzero(np.diff(fit.states)),
            np.count_nonzero(np.diff(states)),
        ),
        "right": np.mean(fit.states == states),
        "ln_p": fit.log_likelihood / M,
    }


def _is_covered(case):
    seed, factors = case
    return _run(seed, TRUE * factors)["covered"]


def _is_quiet(taus, model, seed):
    xy = nd.simulate_trace(MODEL, M, *taus, seed=FIRST_SEED + 2000 + seed)[0]
    return nd.fit(xy, DT, model).verdict == "no_transitions"


def table1():
    runs = each_in_a_process(_run, range(200))
    got = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    medians, coverage = np.median(got["fitted"], axis=0), got["covered"].mean(axis=0)
    scatter = np.log(got["fitted"]).std(axis=0) / np.log(got["known"]).std(axis=0)
    matched, decoded, true = got["transitions"].sum(axis=0)
    yield Row(
        "Median tau_LF, tau_LB (s)",
        "5.6, 9.0 (mean of 3)",
        "{:.2f}, {:.2f}".format(*medians),
        "within 5% of 5.8, 9.9",
        all(abs(medians / TRUE - 1) < 0.05),
    )
    yield Row(
        "Scatter, over that with the states known",
        "no worse",
        "{:.2f}, {:.2f}".format(*scatter),
        "at most 1.15",
        all(scatter <= 1.15),
    )
    yield Row(
        "Coverage of the 95% intervals",
        "",
        "{:.1%}, {:.1%}".format(*coverage),
        "92-98%",
        all(abs(coverage - 0.95) <= 0.03),
    )
    yield Row(
        "Decoded over true transitions",
        "87% (62.3 of 72)",
        f"{decoded / true:.1%}",
        "at least 85%",
        decoded / true >= 0.85,
    )
    yield Row(
        "True transitions matched within 1 s", "85-90%", f"{matched / true:.1%}", "at least 85%", matched / true >= 0.85
    )
    yield Row("Points in the right state", "", f"{got['right'].mean():.1%}")
    yield Row("ln P / M", "-12.84", f"{got['ln_p'].mean():.2f}")
    cells = list(product(2.0 ** np.arange(-2, 3), 2.0 ** np.arange(-2, 3), range(20)))
    grid = np.mean(each_in_a_process(_is_covered, enumerate((cell[:2] for cell in cells), 1000)))
    yield Row("Coverage on the 5 x 5 grid, 20 runs a cell", "", f"{grid:.1%}", "at least 90%", grid >= 0.9)
    for name, taus in (("Unlooped", (np.inf, 1.0)), ("Looped", (1.0, np.inf))):
        for source, model in (("given", MODEL), ("learned", None)):
            quiet = sum(each_in_a_process(partial(_is_quiet, taus, model), range(100)))
            yield Row(
                f"{name} controls without transitions, model {source}",
                "all",
                f"{quiet} of 100",
                "at least 99",
                quiet >= 99,
            )


def _changes_found(taus, changes, seed):
    xy = nd.simulate_trace(MODEL, M, *taus, changes=changes, seed=FIRST_SEED + seed)[0]
    return nd.change_points(xy, DT, MODEL)


def _changes_found_with_two_kinds(seed):
    return nd.change_points(_two_kinds_of_loop(seed), DT, MODEL)


def change_points():
    change_s = 0.6 * M * DT
    runs = each_in_a_process(partial(_changes_found, (10, 20), [(change_s, 3, 4)]), range(3000, 3100))
    errors = np.array([min(abs(point.time_s - change_s) for point in run) / (M * DT) for run in runs if run])
    false = np.mean([bool(run) for run in each_in_a_process(partial(_changes_found, TRUE, []), range(4000, 4200))])
    found = int(np.sum(errors < 0.1))
    yield Row(
        "(10, 20) to (3, 4) s at 0.6 M: found within 0.1 M", "1 of 1", f"{found} of 100", "at least 90", found >= 90
    )
    yield Row(
        "Median error, as a share of M", "about 1%", f"{np.median(errors):.2%}", "under 1%", np.median(errors) < 0.01
    )
    yield Row("Homogeneous runs with a change point, of 200", "0 of 1", f"{false:.1%}", "at most 5%", false <= 0.05)
    false = np.mean([bool(run) for run in each_in_a_process(_changes_found_with_two_kinds, range(100))])
    yield Row("The same with loops of 3 and 40 s, of 100", "", f"{false:.1%}", "at most 5%", false <= 0.05)


def _two_kinds_of_loop(seed):
    """Steady kinetics, in which four loops in five are brief. Each dwell is imposed as a regime of its own."""
    rng = np.random.default_rng(FIRST_SEED + 8000 + seed)
    dwells_s = rng.exponential(np.column_stack([np.full(300, 12), rng.choice([3, 40], 300, p=[0.8, 0.2])])).ravel()
    regimes = [(time_s, *((0.05, np.inf), (np.inf, 0.05))[at % 2]) for at, time_s in enumerate(np.cumsum(dwells_s))]
    return nd.simulate_trace(MODEL, M, np.inf, 0.05, changes=regimes, seed=int(rng.integers(2**31)))[0]


def methods():
    def compare(seed):
        xy = nd.simulate_trace(MODEL, M, *TRUE, seed=FIRST_SEED + 5000 + seed)[0]
        return (fit := nd.fit(xy, DT, MODEL)), nd.compare_methods(xy, fit)

    runs = each(compare, range(20))
    for title, lifetimes, axis in (
        ("Threshold tau_LB (s), window", "threshold_s", "windows_s"),
        ("Standard HMM tau_LB (s), step", "hmm_s", "intervals_s"),
    ):
        medians, x = (
            np.nanmedian([getattr(found, lifetimes)[:, 1] for _, found in runs], axis=0),
            getattr(runs[0][1], axis),
        )
        moves = medians.max() > 1.5 * medians.min()
        yield Row(
            f"{title} {', '.join(f'{value:g}' for value in x)} s",
            "moves",
            ", ".join(f"{value:.1f}" for value in medians),
            "moves",
            moves,
        )
    ratio = np.median(
        [(found.doubled.tau_lf / fit.tau_lf, found.doubled.tau_lb / fit.tau_lb) for fit, found in runs], axis=0
    )
    inside = np.mean(
        [
            covers(fit.tau_lf_interval, f.doubled.tau_lf) and covers(fit.tau_lb_interval, f.doubled.tau_lb)
            for fit, f in runs
        ]
    )
    yield Row("DHMM at 80 ms over 40 ms: tau_LF, tau_LB", "agree", "{:.2f}, {:.2f}".format(*ratio))
    yield Row(
        "Runs with both 80 ms lifetimes inside the 40 ms intervals", "all", f"{inside:.0%}", "agree", inside >= 0.9
    )
    for minutes in (30, 5):
        worst = np.max(each(lambda seed, minutes=minutes: _calibration_error(seed, minutes), range(20)), axis=0)
        yield Row(
            f"Calibration on {minutes} min, worst of 20: step mean (nm), step SD, RMS, tau_LB",
            "",
            "{:.0f}, {:.1%}, {:.1%}, {:.1%}".format(*worst),
        )


def _calibration_error(seed, minutes):
    """Against the model that made the controls, over the radii that hold the middle 90% of the steps."""
    n = round(minutes * 60 / DT)
    controls = [
        nd.simulate_trace(MODEL, n, *taus, seed=FIRST_SEED + 6000 + seed)[0] for taus in ((np.inf, 1), (1, np.inf))
    ]
    model, shift, width = nd.calibrate(*controls, DT), 0, 0
    for xy, ours, theirs in zip(controls, model.states, MODEL.states, strict=True):
        rho = np.linspace(*np.percentile(np.hypot(*xy.T), [5, 95]))
        got, wanted = np.array(ours.moments(rho)), np.array(theirs.moments(rho))
        shift, width = max(shift, abs(got[0] - wanted[0]).max()), max(width, abs(got[1:] / wanted[1:] - 1).max())
    xy = nd.simulate_trace(MODEL, M, *TRUE, seed=FIRST_SEED + 7000 + seed)[0]
    return (
        shift,
        width,
        abs(model.rms_nm / MODEL.rms_nm - 1).max(),
        abs(nd.fit(xy, DT, model).tau_lb / nd.fit(xy, DT, MODEL).tau_lb - 1),
    )
