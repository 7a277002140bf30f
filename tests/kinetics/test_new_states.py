"""A new kind of state needs its place in the graph and its prior, and no other code."""

from functools import cached_property

import numpy as np
import pytest
from helpers import codes, harmonic, switching

import napari_dhmm as nd
from napari_dhmm.kinetics.inference import starts
from napari_dhmm.kinetics.model import priors
from napari_dhmm.kinetics.model.distributions import Gamma, Normal
from napari_dhmm.kinetics.model.graph import NEVER, Edge, Role, Scheme, State, StateGraph

DT_S = 0.04


class WithPauses(Scheme):
    """Now and then a tether cannot loop for minutes, as when both of its sites are taken."""

    @cached_property
    def priors(self):
        return Scheme.priors.func(self) | {"pausing": Gamma(0.01, 0.5), "resuming": Gamma(0.005, 0.5)}

    @cached_property
    def of_sound_tethers(self):
        graph = Scheme.of_sound_tethers.func(self)
        paused = len(graph.states)
        edges = (Edge(0, paused, ("pausing",)), Edge(paused, 0, ("resuming",)))
        return StateGraph(self, (*graph.states, State(Role.WAITING, start=NEVER)), graph.edges + edges)


def test_a_state_of_the_dna(monkeypatch):
    states = switching(60_000, (150, 200))
    is_paused = np.arange(len(states)) % 15_000 // 5000 == 1
    awake = states[~is_paused]
    unlooped_s = np.sum(awake == 0) * DT_S / np.sum(np.diff(awake) == 1)
    xy = harmonic(len(states), np.array([300, 190])[states * ~is_paused], 0.6)
    assert nd.fit(xy, DT_S).mean_dwell_s[0] > 1.7 * unlooped_s
    monkeypatch.setattr(starts, "Scheme", WithPauses)
    assert nd.fit(xy, DT_S).mean_dwell_s[0] == pytest.approx(unlooped_s, rel=0.1)


def test_a_stray(monkeypatch):
    """A fit that knows no strays takes time off the anchor for loops, until it is told of such a state."""
    is_held = switching(15_000, (1000, 250)) == 1
    xy = harmonic(len(is_held), np.where(is_held, 200, 300), 0.6) + np.outer(is_held, [0, 90])
    monkeypatch.setattr(priors, "STRAYS", ())
    assert nd.fit(xy, DT_S).verdict == "looping"
    held = priors.Stray(
        "off_anchor",
        tethers=0.1,
        entering_s=40.0,
        lasting_s=10.0,
        size=Normal(-0.3, 0.3),
        centre=Normal(0.0, 0.5),
        oval=Normal(0.0, 0.01),
        guesses=("farthest",),
    )
    monkeypatch.setattr(priors, "STRAYS", (held,))
    fit = nd.fit(xy, DT_S)
    assert fit.verdict == "no_transitions" and "off_anchor" in codes(fit)
    assert np.mean(np.isin(np.arange(len(xy)), fit.strays) == is_held) > 0.95
