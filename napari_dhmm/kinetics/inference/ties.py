"""The rates of periods, which must not give dwells that are too brief to be believed.

No real step has quite the shape of the model. A period without loops could use its own rates to mend that, with
countless loops of one step each. Such a period is *tied*: its loops must break as those of another period do. The same
goes for the openings of a period that is looped throughout.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..dataset import Dataset
from ..model import priors
from ..model.graph import RATES_OF_A_PERIOD
from ..model.transitions import Kinetics
from .chains import Chains, RatesAndReadings, best_rates


def believable_rates(dataset: Dataset, start: Kinetics, chains: Sequence[Chains]) -> tuple[RatesAndReadings, bool]:
    """Do as ``best_rates``, and tie the periods whose brief dwells do not pay for their number."""
    rates, converged = best_rates(dataset, start, chains)
    while (guess := _with_a_further_tie(rates)) is not None:
        tied, tied_converged = best_rates(dataset, guess, chains)
        n_more_switches = rates.n_switches_by_period.sum() - tied.n_switches_by_period.sum()
        if rates.objective - tied.objective > priors.OPTION_PENALTY + priors.PENALTY_PER_DEEP_MOVE * n_more_switches:
            break
        rates, converged = tied, tied_converged
    return rates, converged


def untied(kinetics: Kinetics) -> Kinetics:
    """Give each period both its own factors, at the values that it has now."""
    scheme, named = kinetics.scheme, kinetics.named
    own = {name: named[of_another] for name, of_another in scheme.ties}
    return Kinetics.of(replace(scheme, ties=frozenset()), named | own, kinetics.openness)


def _with_a_further_tie(rates: RatesAndReadings) -> Kinetics | None:
    """Tie the periods whose dwells are too brief to the one with most switches among the rest, if there are both."""
    kinetics, scheme = rates.kinetics, rates.kinetics.scheme
    if scheme.n_periods == 1 or scheme.n_levels == 1:
        return None
    flows = [kinetics.flows(only_one) for only_one in np.eye(scheme.n_periods)]
    ended_by = {"breaking": [one.tau_lb_s for one in flows], "forming": [one.mean_dwell_s[0] for one in flows]}
    for rate, dwells_s in ended_by.items():
        is_brief = np.array(dwells_s) < rates.dataset.shortest_dwell_s
        if is_brief.any() and not is_brief.all():
            usual = int(np.argmax(np.where(is_brief, -1, rates.n_switches_by_period)))
            return _tied(kinetics, rate, np.flatnonzero(is_brief).tolist(), usual)
    return None


def _tied(kinetics: Kinetics, rate: str, periods: list[int], usual: int) -> Kinetics:
    """The other rate of each of these periods is slowed as much, so that its looped share stays."""
    scheme, named = kinetics.scheme, kinetics.named
    (other_rate,) = set(RATES_OF_A_PERIOD) - {rate}
    ties, of_the_usual = dict(scheme.ties), scheme.factor_of(rate, usual)
    for period in periods:
        ties[f"{rate} {period}"] = of_the_usual
        if (other := f"{other_rate} {period}") in named:
            named[other] += named[of_the_usual] - named[scheme.factor_of(rate, period)]
    return Kinetics.of(replace(scheme, ties=frozenset(ties.items())), named, kinetics.openness)
