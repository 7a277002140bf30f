"""Judge the fit on the scenarios: python -m scripts.validation.judge --help

An answer is right if it is a number whose interval holds the truth. It is wrong if an interval, a bound or a bare
number leaves the truth out; no warning excuses that. Anything else is no number.
"""

import argparse
import json
import math

import pandas as pd

from .cache import answers, input_folders
from .common import FIRST_SEED
from .scenarios import SCENARIOS

RIGHT, NO_NUMBER, WRONG = "right", "no number", "wrong"
QUICK_RUNS, ALL_RUNS = 3, 40
_QUICK_SEED = 1000  # Daily work must not see the seeds of the published figures.


def outcome(truth, value, low, high):
    if math.isnan(low):
        return NO_NUMBER if math.isnan(value) else RIGHT if value == truth else WRONG
    if not low <= truth <= high:
        return WRONG
    return NO_NUMBER if math.isnan(value) else RIGHT


def _judged(about, answer):
    """Yield a row for each quantity whose truth is known."""
    in_periods = about["at_the_end"] and "averaged_over_periods" in answer.get("codes", ())
    found = {name: numbers for name, *numbers in answer.get("last_period" if in_periods else "population", ())}
    is_a_control = about["truth"].get("looping_probability") == 0
    for quantity, truth in about["truth"].items():
        value, low, high = found.get(quantity, [math.nan] * 3)
        is_wrong_anyway = "error" in answer or (is_a_control and answer["n_looping"])
        verdict = WRONG if is_wrong_anyway else outcome(truth, value, low, high)
        numbers = {"truth": truth, "value": value, "low": low, "high": high}
        yield {"quantity": quantity, "outcome": verdict, "control": is_a_control, **numbers}


def scores(scenarios, seeds, revision=None):
    """Return a table with a row for each quantity of each run."""
    runs = [(scenario, seed) for seed in seeds for scenario in scenarios]
    folders, rows = input_folders(runs), []
    for (scenario, seed), folder, answer in zip(runs, folders, answers(folders, revision), strict=True):
        about = json.loads((folder / "about.json").read_text(encoding="utf-8"))
        run = {"scenario": scenario.name, "seed": seed, "input": folder.name, "seconds": answer.get("seconds")}
        run["said"] = float(scenario.says in answer.get("codes", ())) if scenario.says else math.nan
        rows += [run | row for row in _judged(about, answer)]
    return pd.DataFrame(rows)


def _line(name, rows):
    counts = rows.outcome.value_counts().reindex([RIGHT, NO_NUMBER, WRONG], fill_value=0)
    lifetimes = rows[rows.quantity == "tau_lb_s"].dropna(subset="value")
    error = f"{(lifetimes.value / lifetimes.truth).median() - 1:+.0%}" if len(lifetimes) else ""
    said = f"{rows.said.mean():.0%}" if rows.said.notna().all() else ""
    cells = [name, *map(str, counts), f"{_coverage(rows):.0%}", error, said]
    return f"| {' | '.join(cells)} |"


def _coverage(rows):
    """Among the answers that claim anything, a bound included, this is the share that hold the truth."""
    claims = rows[rows.low.notna() | (rows.outcome != NO_NUMBER)]
    return (claims.outcome != WRONG).mean() if len(claims) else 1.0


def table(scored):
    """Yield the lines of the table in the docs."""
    yield "| Scenario | Right | No number | Wrong | Coverage | Median error of tau_LB | Named in the result |"
    yield "|---|---|---|---|---|---|---|"
    for name, rows in scored.groupby("scenario", sort=False):
        yield _line(name, rows)
    for name, rows in (("**All with loops**", scored[~scored.control]), ("**All without**", scored[scored.control])):
        yield _line(name, rows.assign(said=math.nan))


def missed_targets(scored):
    looping, controls = scored[~scored.control], scored[scored.control]
    if _coverage(looping) < 0.93:
        yield "MISSED: a coverage of 93% overall"
    for name, rows in looping.groupby("scenario", sort=False):
        if _coverage(rows) < 0.85:
            yield f"MISSED: a coverage of 85% in '{name}'"
    if (controls.outcome == WRONG).mean() > 0.01:
        yield "MISSED: at most 1% of the controls loop"


def against(scored, earlier):
    """Yield how the answers compare with an earlier version's to the same inputs."""
    was_right = (earlier.outcome == RIGHT).groupby(earlier.input).all()
    has_numbers = scored.value.notna().groupby(scored.input).all()[was_right]
    yield f"Of the {len(has_numbers)} runs that it gets right, {has_numbers.mean():.1%} still get their numbers."
    seconds = [rows.drop_duplicates("input").seconds.sum() for rows in (scored, earlier)]
    yield "The analyses take {:.0f} s of processor time, against its {:.0f} s.".format(*seconds)


def published(n_runs=ALL_RUNS):
    scored = scores(SCENARIOS, range(FIRST_SEED, FIRST_SEED + n_runs))
    print(*missed_targets(scored), sep="\n")
    return [f"There are {n_runs} runs of each scenario.", "", *table(scored)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the scenarios with one of these in their names")
    parser.add_argument("--runs", type=int, default=QUICK_RUNS, help="of each scenario")
    parser.add_argument("--first-seed", type=int, default=_QUICK_SEED)
    parser.add_argument("--against", metavar="REVISION", help="also score this git revision on the same inputs")
    arguments = parser.parse_args()
    chosen = [one for one in SCENARIOS if any(word in one.name for word in arguments.words or [""])]
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    scored = scores(chosen, seeds)
    print(scored[scored.outcome == WRONG][["input", "quantity", "truth", "value", "low", "high"]].to_string())
    print(*table(scored), *missed_targets(scored), sep="\n")
    if arguments.against:
        earlier = scores(chosen, seeds, arguments.against)
        print(f"\n{arguments.against}:", *table(earlier), *against(scored, earlier), sep="\n")
