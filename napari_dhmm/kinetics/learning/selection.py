"""Choose the number of states, by evidence and by physical sense."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, in_threads
from ...progress import Progress, silent
from ..bead import Bead
from ..model.step_models import MAX_STATES, Model
from . import starts
from .em import Candidate, Refined

# Unmodelled height and rotation of the bead mimic a state that lasts about one correlation time.
MIN_DWELL_IN_CORRELATION_TIMES = 3.0
MIN_DWELL_IN_STEPS = 5.0
# Twice the 3% by which beads differ: focus and drift can change one bead's range by that much.
MIN_RMS_GAP = 0.06
# In shortest believable dwells. With fewer independent positions, what is left of an artefact can pass for a state.
MIN_SEEN = 10
# In ln P. Any misfit of the step model, however slight, outgrows a fixed price in a long enough trace, as a state
# with countless visits that each show nothing. The visits to a real state can be seen one by one.
_PRICE_PER_MOVE = 0.25
TOO_FAST = (
    "The bead's range also fluctuates too fast to follow. If that is looping, it is too fast to measure with this "
    "bead and frame rate, and the numbers given do not count it."
)
_UNEQUAL_LEVELS = (
    "The beads keep to different ranges, but none was clearly seen to move between them, so this is not counted as "
    "looping. They may be of different sizes. If some may be looped throughout, record for longer or give a control."
)
# Of ranges. A misfit of the step shape alone gives milder ones, so a state that is this much shorter than the last
# may be briefer, and pays less for each move.
_STRIKING_RATIO, _STRIKING_DWELL, _STRIKING_PRICE = 0.75, 0.5, 0.3
_ROUND = 8
_MAX_ROUNDS = 25


@dataclass(frozen=True)
class Selection:
    """``ladder`` holds the best candidate of each size that was tried, from which a later fit can start."""

    best: Refined
    ladder: list[Refined]
    warnings: tuple[str, ...]


def learn_states(
    beads: tuple[Bead, ...], n_states: int | None, earlier: list[Candidate] | None = None, progress: Progress = silent
) -> Selection:
    """The best supported explanation, or the one with ``n_states``. An ``earlier`` ladder replaces the search."""
    earlier, warnings = earlier or [], []
    best = (earlier[0] if earlier else starts.one_state(beads)).refined(2 * _ROUND)
    ladder = [best]
    for size in range(2, (n_states or MAX_STATES) + 1):
        contest = _Contest(best, price_of_a_state(size, sum(bead.n_steps for bead in beads)), progress)
        tried = contest.entries(earlier[size - 1 : size])
        supported = contest.winner(tried)
        ladder.append(supported or tried[0])
        # The criterion trusts the step model, which real beads do not quite follow. Unasked, a state must pay twice.
        if supported and (n_states is not None or contest.merit_with_levels(supported) > 2 * contest.price):
            best = supported
        elif supported:
            rms_nm = ", ".join(f"{rms:.0f}" for rms in supported.candidate.model.rms_nm)
            warnings.append(
                f"There is weak evidence for {size} states ({rms_nm} nm RMS). To fit them, give --states {size}."
            )
            break
        elif n_states is not None and size > 2:
            best = ladder[-1] = contest.on_all_beads(_least_harmful(tried, best))
            warnings.append(f"The data do not support {size} states; they were fitted because you asked for them.")
        else:
            if contest.too_fast(tried):
                warnings.append(TOO_FAST)
            elif n_states:
                warnings.append(f"{n_states} states were asked for, but the data show only one.")
            break
    if best.candidate.n_states == 1 and best.candidate.spread.sd > MIN_RMS_GAP:
        warnings.append(_UNEQUAL_LEVELS)
    return Selection(best, ladder, tuple(warnings))


def price_of_a_state(size: int, n_steps: float) -> float:
    """What the Bayesian information criterion asks for one more state."""
    return (3 + 2 * (size - 1)) / 2 * math.log(n_steps)


@dataclass(frozen=True)
class _Contest:
    """Candidates with one more state than ``holder``, which they must beat by ``price``."""

    holder: Refined
    price: float
    progress: Progress

    def entries(self, guesses: list[Candidate]) -> list[Refined]:
        """Refined from these guesses or from new ones, the best first."""
        resumed = bool(guesses)
        if not resumed:
            guesses = starts.with_one_more_state(self.holder, starts.most_telling(self.holder.candidate.beads))

        def standing(entry: Refined) -> float:
            # Between candidates of one size, it also counts how alike they make the beads.
            return entry.weighing.ln_evidence - _price_per_move(entry) * sum(entry.moves.values())

        return sorted((self._settled(guess, resumed=resumed) for guess in guesses), key=standing, reverse=True)

    def winner(self, tried: list[Refined]) -> Refined | None:
        for entry in tried:
            if self.merit(entry) > self._needed(entry) and _makes_sense(entry):
                final = self.on_all_beads(entry)
                if final is entry or (self.merit(final) > self.price and _makes_sense(final)):
                    return final
        return None

    def on_all_beads(self, entry: Refined) -> Refined:
        if len(entry.candidate.beads) == len(self.holder.candidate.beads):
            return entry
        return self._settled(starts.for_all(entry, self.holder))

    def gain(self, entry: Refined) -> float:
        """In ln P. Levels are states only if beads move between them, so a bead that stays cannot add to it."""
        beads = entry.candidate.beads
        gains = np.array([entry.ln_p[bead] - self.holder.ln_p[bead] for bead in beads])
        left_control = entry.candidate.pinned * entry.per_bead(entry.seen.first[:, 1:].sum(axis=1))
        moved = np.minimum([entry.moves[bead] for bead in beads] + left_control, 1)
        return float(min(gains.sum(), gains @ moved))

    def merit(self, entry: Refined) -> float:
        added_moves = sum(entry.moves[bead] - self.holder.moves[bead] for bead in entry.candidate.beads)
        return self.gain(entry) - _price_per_move(entry) * added_moves

    def merit_with_levels(self, entry: Refined) -> float:
        """Once beads are seen to move between levels, it also counts that others keep to just those levels."""
        with_levels = entry.weighing.ln_evidence - self.holder.weighing.ln_evidence
        return self.merit(entry) + max(with_levels - self.gain(entry), 0.0)

    def _needed(self, entry: Refined) -> float:
        """The price, in proportion to the share of the steps that the entry was fitted to."""
        own, everyone = (sum(bead.n_steps for bead in one.candidate.beads) for one in (entry, self.holder))
        return self.price * own / everyone

    def _settled(self, guess: Candidate, *, resumed: bool = False) -> Refined:
        """Refine until converged, or until it is plain that the candidate will be refused."""
        entry = guess.refined(_ROUND)
        before = self.merit(entry) if resumed else -np.inf
        for round_number in range(_MAX_ROUNDS):
            self.progress(f"Trying {guess.n_states} states", 0, 1)
            merit = self.merit(entry)
            hopeless = merit + 8 * max(merit - before, 0) < self._needed(entry)
            if hopeless or _briefest_dwell(entry) < 0.7 or (entry.converged and (resumed or round_number > 0)):
                break
            entry, before = entry.next_round(_ROUND), merit
        return entry

    def too_fast(self, refused: list[Refined]) -> bool:
        """Whether what was refused is too strong to pass over in silence."""
        strongest = max(refused, key=self.gain)
        if self.gain(strongest) < 2 * self.price or strongest.steps.min() < 0.05 * strongest.steps.sum():
            return False
        local_nm = _local_ranges(strongest)[strongest.candidate.order()]
        return bool(np.all(local_nm[1:] < _STRIKING_RATIO * local_nm[:-1]))


def _striking(entry: Refined) -> Array:
    """Per state."""
    rms_nm = entry.candidate.model.rms_nm
    return np.array([rms < _STRIKING_RATIO * rms_nm[rms_nm > rms].min(initial=np.inf) < np.inf for rms in rms_nm])


def _price_per_move(entry: Refined) -> float:
    return _PRICE_PER_MOVE * (_STRIKING_PRICE if _striking(entry).sum() == entry.candidate.n_states - 1 else 1)


def believable_steps(model: Model) -> float:
    return max(MIN_DWELL_IN_CORRELATION_TIMES * model.correlation_time_s / model.dt_s, MIN_DWELL_IN_STEPS)


def _seen_enough(entry: Refined) -> Array:
    return entry.steps > MIN_SEEN * believable_steps(entry.candidate.model)


def _briefest_dwell(entry: Refined) -> float:
    """The shortest lifetime of a visited state, in units of the shortest believable one."""
    candidate = entry.candidate
    leaving = (candidate.jumps * candidate.model.openness).sum(axis=1)
    needed = believable_steps(candidate.model) * np.where(_striking(entry), _STRIKING_DWELL, 1)
    leaving *= np.maximum(needed, MIN_DWELL_IN_STEPS)
    if candidate.pinned.any() and not _seen_enough(entry)[0]:
        leaving = leaving[1:]
    return float(1 / leaving.max())


def _makes_sense(entry: Refined) -> bool:
    """Each state outlasts the bead's memory, is seen long enough to be learned, and is shorter than the last."""

    def well_apart(rms_nm: Array) -> bool:
        return bool(np.all(rms_nm[1:] < rms_nm[:-1] * (1 - MIN_RMS_GAP)))

    seen = _seen_enough(entry)
    must_be_seen = seen[1:] if entry.candidate.pinned.any() else seen
    if _briefest_dwell(entry) < 1 or not must_be_seen.all() or not well_apart(entry.candidate.model.rms_nm):
        return False
    return well_apart(_local_ranges(entry)[seen])


def _local_ranges(entry: Refined) -> Array:
    """Per state, the RMS about the running mean, at the typical bead's size."""
    candidate = entry.candidate

    def sums(reading: int) -> Array:
        scatter = candidate.beads[candidate.readings.bead[reading]].scatter_nm2()
        scatter /= np.exp(2 * candidate.readings.effects[reading, 0])
        return np.array([np.nan_to_num(scatter), np.isfinite(scatter)]) @ candidate.posterior(reading)

    squares, counts = np.sum(list(in_threads(sums, entry.best[starts.most_telling(candidate.beads)].tolist())), axis=0)
    return np.sqrt(squares / (counts + 1e-9))


def _least_harmful(refused: list[Refined], kept: Refined) -> Refined:
    """For a state that the user insists on: the one that leaves the unlooped state, and so both lifetimes, alone."""

    def unlooped_steps(entry: Refined) -> float:
        per_bead = dict(zip(entry.candidate.beads, entry.per_bead(entry.seen.steps[:, 0]), strict=True))
        return sum(per_bead[bead] for bead in refused[0].candidate.beads)

    return min(refused, key=lambda entry: abs(unlooped_steps(entry) - unlooped_steps(kept)))


def checked_controls(beads: tuple[Bead, ...]) -> tuple[tuple[Bead, ...], dict[str, str]]:
    """The beads without those controls that cannot be their unlooped state, and why, by the bead's name."""
    reasons, plausible = {}, {}
    for bead in beads:
        if bead.control and bead.rms_nm > bead.control.rms_nm * (1 + MIN_RMS_GAP):
            reasons[bead.name] = (
                f"The control ({bead.control.rms_nm:.0f} nm RMS) is shorter than this tether ({bead.rms_nm:.0f}) "
                "and was not used."
            )
        elif bead.control:
            plausible[bead.name] = bead.control
    if plausible:
        moves = learn_states(tuple(plausible.values()), None).best.moves
        for name in (name for name, control in plausible.items() if moves[control] > 0.5):
            reasons[name] = (
                "The control of this bead has several states itself, so it was not used. A control must be free of "
                "protein."
            )
    return tuple(replace(bead, control=None) if bead.name in reasons else bead for bead in beads), reasons
