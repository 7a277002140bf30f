"""The one list of scenarios on which the fit is judged."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from . import inputs
from .setups import LAC, LAMBDA, Setup


@dataclass(frozen=True)
class Scenario:
    """``make`` takes a random generator and a set-up. Runs take turns between the ``setups``.

    The result should also have the diagnostic that it ``says``, if one is named.
    """

    name: str
    make: Callable[..., inputs.Recording]
    setups: tuple[Setup, ...] = (LAC, LAMBDA)
    says: str = ""


def _with_and_without_loops(name, make, **options):
    return [
        Scenario(f"Loops and {name}", partial(make, **options)),
        Scenario(f"No loops, {name}", partial(make, loops=False, **options)),
    ]


def _steady(name, setups=(LAC, LAMBDA), **options):
    return Scenario(name, partial(inputs.steady, **options), setups)


def _two_kinds(name, setups=(LAC, LAMBDA), **options):
    return Scenario(name, partial(inputs.two_kinds_of_loop, **options), setups, "not_exponential")


_THREE_AND_FORTY_S = {"unlooped_s": 12, "kinds": ((0.8, 3.0), (0.2, 40.0))}
_KINSOFT = {"unlooped_s": 9, "kinds": ((0.9, 1.5), (0.1, 31.0))}

SCENARIOS = [
    Scenario("A lone bead that sticks and jumps", inputs.lone_bead),
    Scenario("No loops, a lone bead that sticks and jumps", partial(inputs.lone_bead, loops=False)),
    Scenario("A field", inputs.field_of_beads),
    Scenario("A field with 30% inactive tethers", partial(inputs.field_of_beads, active=0.7)),
    Scenario("No loops, a field", partial(inputs.field_of_beads, active=0.0)),
    Scenario("No loops, two sizes of bead", partial(inputs.field_of_beads, active=0.0, two_sizes=True)),
    Scenario("Beads of unequal rates", inputs.unequal_beads, says="heterogeneous"),
    Scenario("Dwells of 500 to 1,500 s, seen for 300 s", inputs.very_slow),
    Scenario("Log-normal dwells", inputs.log_normal_dwells),
    Scenario("Loops of 5% of the RMS", inputs.shallow_loops),
    _steady("Loops of 0.4 s", (LAMBDA,), n_beads=6, duration_s=600, unlooped_s=11, looped_s=0.4),
    _steady("Loops of 60 s that open for 3 s", n_beads=7, duration_s=500, unlooped_s=3, looped_s=60),
    _two_kinds("Loops of 3 and 40 s, one bead", n_beads=1, duration_s=1200, **_THREE_AND_FORTY_S),
    _two_kinds("Loops of 3 and 40 s, six beads", n_beads=6, duration_s=400, **_THREE_AND_FORTY_S),
    _two_kinds("Loops of 1.5 and 31 s, 150 traces of 40 s", n_beads=150, duration_s=40, **_KINSOFT),
    *_with_and_without_loops("wide spells", inputs.wide_spells),
    Scenario("Loops and wide spells in the real controls' noise", inputs.real_noise),
    *_with_and_without_loops("adsorption at one site", inputs.artefact, kind="one site"),
    *_with_and_without_loops("adsorption anywhere", inputs.artefact, kind="any site"),
    *_with_and_without_loops("a second tether", inputs.artefact, kind="second tether"),
    *_with_and_without_loops("spells in an oval", inputs.held_in_an_oval),
    *_with_and_without_loops("regular sway", inputs.artefact, kind="regular sway"),
    *_with_and_without_loops("random sway", inputs.artefact, kind="random sway"),
    Scenario("Loops and a lasting flow", partial(inputs.artefact, kind="flow")),
    *_with_and_without_loops("junk", inputs.experiment, faults=["junk"]),
    *_with_and_without_loops("compaction", inputs.experiment, faults=["compaction"]),
    *_with_and_without_loops("a moving stage", inputs.experiment, faults=["stage"]),
    *_with_and_without_loops("those three", inputs.experiment, faults=["junk", "compaction", "stage"]),
    *_with_and_without_loops("steps", inputs.experiment, faults=["steps"]),
    *_with_and_without_loops("steady shortening", inputs.experiment, faults=["steady"]),
    *_with_and_without_loops("spells of poor tracking", inputs.experiment, faults=["error"]),
    *_with_and_without_loops("most points missing", inputs.experiment, faults=["gaps"]),
    Scenario("A threefold change of one rate", inputs.threefold_change, says="changes_in_time"),
    Scenario("Protein flows in", inputs.protein_flows_in, says="flow"),
    Scenario("Tethers wake after 150 s", partial(inputs.dormant_tethers, until_s=150), says="switched_on"),
    Scenario("Tethers wake after 40 s", partial(inputs.dormant_tethers, until_s=40)),
    Scenario("Tethers cease to loop", partial(inputs.dormant_tethers, from_s=400), says="switched_off"),
    Scenario("Loops end in cuts", inputs.loops_end_in_cuts, says="loops_end_in_loss"),
]

# By the number of the set-up, that of the kinetics, and the number of beads.
MAP = {
    (row, column, n_beads): _steady(
        f"Map {row} {column} {n_beads}",
        (setup,),
        n_beads=n_beads,
        duration_s=duration_s,
        unlooped_s=unlooped_s,
        looped_s=looped_s,
    )
    for row, setup in enumerate(inputs.MAP_SETUPS)
    for column, (duration_s, unlooped_s, looped_s) in enumerate(inputs.MAP_KINETICS)
    for n_beads in (10, 1)
}
