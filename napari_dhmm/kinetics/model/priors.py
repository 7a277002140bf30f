"""Everything that the fit assumes before it sees the data, each with its reason.

A *size* is ln of an RMS range, so 0.03 is 3%. A *centre* is in units of the bead's RMS. An *oval* is half of ln of an
axis ratio. Evidence is in ln P.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .distributions import Beta, Gamma, Normal

# The step model (Method, equations 1 and 2).

# A shorter tether forgets its position sooner: as the inverse square of its range if the bead diffuses alike, and a
# little less as it comes nearer to the glass. Real Lac beads have -1.4.
MOBILITY_PER_SIZE = Normal(-1.5, 0.25, outliers=0.05, outlier_sd=1.0)
MOST_MOBILITY_PER_SIZE = 0.7  # A level that is wider and also forgets sooner is a larger error of tracking.
HARDNESS_PER_SIZE = Normal(-0.5, 1.0)  # A short tether ends more abruptly than a long one, or alike.
MOBILITY = Normal(-1.0, 3.0)  # Seconds of trace outweigh these three.
HARDNESS = Normal(0.0, 2.0)
DEPTH = Normal(0.2, 1.0)  # Of a level, under the next wider one.
LEAST_DEPTH = 0.03  # Focus alone changes a range by this much.
STIFFNESS_OF_LIMITS = 300.0  # Such a limit is a wall that costs 1/2 in ln P when it is passed by 1/300.

# How a bead departs from the shared step model (equations 2 and 3).

# The four real Lac controls lie within 3% of each other. The SD is learned, as if from four beads more.
SIZE_SD, SIZE_SD_LIMITS, SIZE_SD_BEADS = 0.03, (0.015, 0.06), 4
SIZE_SD_ALONE = 0.5  # A lone bead has no others to be like.
ODD_SIZES, ODD_SIZE_SD = 0.01, 0.5  # Another bead or another DNA, that still loops. It is set apart.
# Broken or doubled DNA, or DNA on the glass, is mostly shorter.
JUNK_SIZE = Normal(-0.2, 0.35, outliers=0.05, outlier_sd=1.5)
OWN_MOBILITY = Normal(0.0, 0.3, outliers=0.05, outlier_sd=2.0)  # Real beads differ in these two by more than levels do.
OWN_HARDNESS = Normal(0.0, 0.7)
# The mean position is nearly the anchor, unless the bead strays.
ANCHOR = Normal(0.0, 0.1, outliers=0.05, outlier_sd=0.7)
OVAL = Normal(0.0, 0.05, outliers=0.05, outlier_sd=0.3)  # Optics and an uneven bead stretch all of its motion a little.

# Lasting changes.

# The Legendre coefficients of size against time, both the shared ones and each bead's. Focus creeps by about a percent.
# Compaction and polymerases are the outliers.
TREND = (
    Normal(0.0, 0.007, outliers=0.03, outlier_sd=0.15),
    Normal(0.0, 0.004, outliers=0.01, outlier_sd=0.05),
    *[Normal(0.0, 0.002, outliers=0.003, outlier_sd=0.02)] * 3,
)
UNEVEN_PACE = 0.2  # A large change is seldom a straight line. This share of its first coefficient widens the others.
# A bead's size changes by this much from its control to its recording.
CONTROL = Normal(0.0, 0.015, outliers=0.02, outlier_sd=0.3)
CONTROL_LOOPS = 0.05  # A control that is looped for more of its time does not give the unlooped size.
COMPACTION = Normal(0.0, 0.005, outliers=0.1, outlier_sd=0.15)  # Few proteins shorten all DNA.
REFERENCE = Normal(0.0, 0.03, outliers=0.02, outlier_sd=0.12)  # Against other beads on the same DNA, without protein.
# A lasting flow shifts a loop's centre, per unit of its depth. It is rare, and one bead's site on the glass looks the
# same, so it takes several beads that agree.
FLOW = Normal(0.0, 0.01, outliers=1e-5, outlier_sd=1.5)
# A lone bead's loops may be shifted a little, as in a weak flow. From this far on they are a stray.
FLOW_ALONE, OFF_THE_ANCHOR = Normal(0.0, 0.3), 0.2

# The rates and the shares (equations 4 and 5). A few events outweigh each of these.

RATE = Gamma(0.1, events=0.05)
WAKING = Gamma(0.01, events=0.5)
RARE_RATE = Gamma(0.001, events=0.05)  # Of ceasing to loop, and of loss.
PERIOD_FACTOR = Gamma(1.0, events=0.05)
SPEED_OF_BRIEF_DWELLS = Gamma(15.0, events=0.7)  # Times that of the long ones.
# The share of brief dwells, of tethers that begin dormant, and of those that begin looped.
EITHER_WAY = Beta(0.5, cases=1.0)
JUNK_SHARE = Beta(0.05, cases=4.0)  # Most tethers are sound.
INACTIVE_SHARE = Beta(0.05, cases=2.0)


class Roaming(NamedTuple):
    """A centre that is the bead's mean position over its last ``n_memories``, but no nearer the anchor than this.

    A *memory* is the time in which the bead explores its whole range, which is about a second.
    """

    n_memories: int
    nearest: float


@dataclass(frozen=True, eq=False)
class Stray:
    """A state of one bead in which its range is not that of its DNA. The DNA goes on switching unseen (equation 6).

    Attributes
    ----------
    flag
        What its time is called in tracks.csv.
    tethers
        The share of the tethers that ever have it.
    entering_s, lasting_s
        The mean wait for it, and its mean dwell. Infinite is never, and None is about as long as the recording.
    size, centre, oval
        The priors of its step density, against that of the bead when it is unlooped.
    guesses
        The parts of a trace at which the search for it starts; see ``inference.windows``.
    sizes
        The limits of its size.
    least_change
        How far its size must be from the unlooped one, either way.
    least_departure
        How far its centre and its oval together must be from the bead's own. Anything less is a loop.
    roams
        How its centre follows the bead, if it has no fixed one.
    """

    flag: str
    tethers: float
    entering_s: float | None
    lasting_s: float | None
    size: Normal
    centre: Normal
    oval: Normal
    guesses: tuple[str, ...]
    sizes: tuple[float, float] = (-math.inf, math.inf)
    least_change: float = 0.0
    least_departure: float = 0.0
    roams: Roaming | None = None


_FIXED = Normal(0.0, 1e-3)

# The DNA breaks or sticks for good, or a second tether breaks. The first and the last range of a trace can be so.
BEFORE_A_STEP = Stray(
    "beyond_step",
    tethers=0.015,
    entering_s=math.inf,
    lasting_s=None,
    size=Normal(-0.15, 0.3),
    centre=_FIXED,
    oval=_FIXED,
    guesses=("first",),
    least_change=0.08,
)
AFTER_A_STEP = replace(BEFORE_A_STEP, entering_s=None, lasting_s=math.inf, guesses=("last",))
# The centre of a real bead wanders by a twentieth of its RMS, so a step moves it either not at all, or clearly.
_ELSEWHERE = Normal(0.0, 0.45), Normal(0.0, 0.04, outliers=0.5, outlier_sd=0.25)
STEPS_OFF_THE_ANCHOR = [
    replace(step, centre=_ELSEWHERE[0], oval=_ELSEWHERE[1], least_departure=OFF_THE_ANCHOR)
    for step in (BEFORE_A_STEP, AFTER_A_STEP)
]
# Another bead passes, or the tracker is misled. What is commoner, or alike in all beads, is the unlooped state.
WIDE_SPELLS = Stray(
    "disturbed",
    tethers=0.1,
    entering_s=400.0,
    lasting_s=4.0,
    size=Normal(0.3, 0.3),
    centre=Normal(0.0, 0.05, outliers=0.3, outlier_sd=0.6),
    oval=Normal(0.0, 0.02, outliers=0.3, outlier_sd=0.2),
    guesses=("widest",),
    sizes=(0.18, math.inf),
)
# The DNA sticks to the glass at one site, or a second tether holds the bead.
AT_A_SITE = Stray(
    "off_anchor",
    tethers=0.03,
    entering_s=50.0,
    lasting_s=10.0,
    size=Normal(-0.25, 0.3),
    centre=_ELSEWHERE[0],
    oval=_ELSEWHERE[1],
    guesses=("farthest", "narrow", "narrowest"),
    sizes=(-math.inf, -0.08),
    least_departure=OFF_THE_ANCHOR,
)
# It sticks somewhere else each time. Anything nearer to the anchor is a loop.
AT_ANY_SITE = Stray(
    "off_anchor",
    tethers=0.03,
    entering_s=50.0,
    lasting_s=10.0,
    size=Normal(-0.3, 0.3),
    centre=_FIXED,
    oval=_FIXED,
    guesses=("farthest",),
    sizes=(-math.inf, -0.08),
    roams=Roaming(n_memories=3, nearest=0.25),
)
# It catches for a moment now and then, as real beads do before they stick.
CAUGHT_BRIEFLY = replace(
    AT_ANY_SITE, tethers=0.1, entering_s=200.0, lasting_s=1.5, guesses=("narrowest",), roams=Roaming(1, nearest=0.0)
)
STRAYS = (BEFORE_A_STEP, AFTER_A_STEP, *STEPS_OFF_THE_ANCHOR, WIDE_SPELLS, AT_A_SITE, AT_ANY_SITE, CAUGHT_BRIEFLY)

# What each part of a graph must gain to be in it (equation 9).

# A level's size, its rates and its shape cost about 8. Real controls gain up to 4 from a false one.
LEVEL_PENALTY = 11.0
# The range of a real bead also wanders by several percent for seconds at a time, so a shallow level costs more.
PENALTY_BY_DEPTH = (0.05, 0.11, 0.29, 0.35), (2 * LEVEL_PENALTY, LEVEL_PENALTY, LEVEL_PENALTY, 8.0)
# Few experiments are looped nearly always, and loops seldom turn into each other far more often than they open. So a
# widest level that has a small share of the time, or of the moves, costs more and is rather taken for a disturbance.
# Both are by log10 of the share. A level within SAME_SIZE of the DNA without protein does not pay the first.
PENALTY_BY_UNLOOPED_TIME = (-2.3, -1.4), (2 * LEVEL_PENALTY, 0.0)
PENALTY_BY_UNLOOPED_MOVES = (-1.0, -0.55), (5 * LEVEL_PENALTY, 0.0)
SAME_SIZE = 0.06
# Widest levels with less of the time may be disturbances, whatever they gain. If one has the size of the controls, the
# protein would also have to compact all DNA.
RARELY_UNLOOPED, RARE_BESIDE_A_CONTROL = 0.1, 0.01
GIVEN_LEVELS_PENALTY = 7.0  # With a given model, only the rates have to be paid for.
# Any misfit outgrows a fixed penalty in a long enough trace, as a level with countless dwells that each show nothing.
# Only a level that is near another comes about so. A deep one is a quarter shorter, as for Lac repressor on 900 bp.
PENALTY_PER_MOVE, PENALTY_PER_DEEP_MOVE, DEEP = 0.25, 0.075, 0.29
MOVE_PENALTY_BY_DEPTH = (0.24, 0.32), (PENALTY_PER_MOVE, PENALTY_PER_DEEP_MOVE)
FAR_MORE_MOVES = 10.0  # A factor. Brief dwells add fewer, so an option that adds more has found such a misfit.
SHALLOW, LONGEST_WANDER_S = 0.11, 20.0  # A shallow level with longer dwells than a real bead's wander stays in doubt.
OPTION_PENALTY = 3.5  # One or two idle parameters gain this in about one fit of 100.
LONE_DORMANCY_PENALTY = 1.5  # As seldom. It has only one wait, which pays for its own length.
CHANGE_PENALTY = 7.7  # The best time for a change of both rates gains this in one steady trace of 50.
LEAST_CHANGE = 1.25  # A factor. Many beads prove smaller changes, which focus and temperature make too.
INACTIVE_PENALTY = 1.5  # Without this much, all sound tethers are taken to be active.
SPREAD_PENALTY, LEAST_SPREAD = 1.7, 0.15  # The size of the beads alone makes a smaller spread of rates.
# A lone bead's drift is estimated again without its loops, in case they are off the anchor. But a stage that wanders
# meanwhile makes them seem so too, and is the commoner fault. Simulated, that gained up to 26. Adsorption gains from
# 19 on, so a smaller gain than this leaves both readings.
DRIFT_WITHOUT_LOOPS_PENALTY = 30.0
# A graph that scores this much less than the best is still held by the intervals.
DOUBT_ABOUT_OPTIONS, DOUBT_ABOUT_LEVELS = 2.3, 6.0
TOO_FEW_STEPS_TO_MATTER = 0.02  # A share of the beads. If no more of them step, that is not also read as loops.
LEAST_GAIN = 1.0  # An option that gains less is idle.

# What a graph must have to be believed at all.

ONE_MOVE, SEVERAL_MOVES = 0.7, 4.5  # Moves are counted by their probability.
HELD_APART = 1.2 * LEAST_DEPTH  # Levels that end no farther apart would be one, but for their limit.
LEAST_SPEED_OF_BRIEF_DWELLS = 2.5  # Closer kinds of dwell pass for one.
# Brief dwells must be so many times as long after a moving stage, since what is left of it is slower than the bead.
BLURRED = 6
SHORTEST_PERIOD_S = 45.0
NO_LOOPS = 0.01  # A period with a smaller looped share has none.
FEWEST_UNEQUAL_BEADS = 2.5  # Two beads have no typical one.

# When a number is left empty (equations 9 and 13).

FAR_APART_SHARES, FAR_APART_LIFETIMES = 0.1, 2.0  # Those of two rivals, as a difference and as a factor.
# The largest departures from a given model that pass, in ln of an RMS. Beads on one construct differ by a fifth of the
# first, and their steps by more than their ranges.
MISFIT_OF_A_RANGE, MISFIT_OF_A_STEP = 0.15, 0.3
MOST_SLOW_MOTION = 0.1  # A share of the mean square. Real beads on a still stage have under 3%.
MOST_IN_STEP = 0.3  # The correlation between two beads' changes of state, both ways.
# A deep level that is too brief to be believed may still be looping, if it takes this share of the time and gains this.
TOO_FAST_SHARE, TOO_FAST_GAIN = 0.02, 3 * LEVEL_PENALTY

# The SD of ln of a lifetime that no amount of data removes, since the step model is not the physics (equation 12). The
# second part is per time to resolve a dwell, over the shorter mean dwell. Both were set on simulated physical tethers.
# The second also stands for the error of counting a brief kind of dwell, per share of the dwells that go unseen.
MODEL_ERROR, ERROR_OF_UNSEEN_DWELLS = 0.025, 0.35
ERROR_OF_RESOLVED_DWELLS = 0.04  # Whether a dwell is over the dead time depends on where its ends are put.
# Where a state has two kinds of dwell, and this share of them is under the resolution, those decide its mean.
MANY_UNSEEN_DWELLS = 0.3


def shortest_dwell_s(correlation_time_s: float, dt_s: float) -> float:
    """The bead's unseen height and rotation pass for a level that lasts about one correlation time."""
    return max(3 * correlation_time_s, 5 * dt_s)


def outlier_density(rms_nm: Any) -> Any:
    """One step in 10,000 follows no model, as in the real Lac traces, and ends anywhere within three times the RMS."""
    return 1e-4 / (math.pi * (3 * rms_nm) ** 2)


def outlier_density_of_a_given_model(reach_nm: float) -> float:
    """A given model is to be used as it is, so it has only enough outliers that one bad point cannot rule it out."""
    return 1e-7 / (math.pi * reach_nm**2)
