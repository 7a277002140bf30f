"""The plain facts of a result, which are neither its answer nor a warning."""

from collections.abc import Iterator

from ..messages.names import capitalised, state_name
from . import notes, wording
from .result import ResultTables


def all_numbers(results: ResultTables) -> list[str]:
    """List every pooled quantity, rate and kind of dwell."""
    lines, n_states = wording.period_sentences(results.periods, results.population), results.n_states
    if len(results.population):
        lines += [capitalised(wording.quantity_line(row)) for row in wording.telling(results.population)]
    for row in results.shared_rates.to_dict("records"):
        lines.append("Rate from {} to {} (1/s): {}".format(*wording.rate_cells(row, n_states)))
    for row in results.shared_components.to_dict("records"):
        cells = wording.component_cells(row, n_states)
        lines.append("A kind of dwell when {} (s): {}, a share of {}; {} evidence".format(*cells))
    if n_states > 2:
        for state, dwell_s in results.shared_states[["state", "mean_dwell_s"]].dropna().to_numpy()[1:]:
            lines.append(f"Mean stay in {state_name(int(state), n_states)} (s): {wording.number(dwell_s)}")
    return lines


def facts(results: ResultTables) -> list[str]:
    """Say what was read, and what was done with it."""
    return [*filter(None, _of_the_run(results)), *notes.facts(results)]


def _of_the_run(results: ResultTables) -> Iterator[str]:
    run = results.run
    if reading := run["found"].get("columns_read"):
        yield f"Read {reading}"
    if run["drift_method"] == "self" != run["settings"]["drift"]:
        yield "The bead is alone, so its own slow mean was subtracted as the drift."
    yield wording.fields_sentence(results.kinetics)
    if (group := run.get("group")) and len(group["inputs"]) > 1:
        yield f"The {len(group['inputs'])} recordings of the condition '{group['label']}' were fitted together."
    if (dead_time_s := run["settings"].get("dead_time")) is not None and results.fitted:
        yield f"The resolved dwells have a dead time of {dead_time_s:g} s."
    if len(changes := results.range_changes):
        for rates in changes[changes.bead_id == "all"].filter(like="_bp_per_s").dropna().to_numpy():
            yield "By the ruler, the DNA shortens by {:.3g} bp/s ({:.3g} to {:.3g}).".format(*rates)
