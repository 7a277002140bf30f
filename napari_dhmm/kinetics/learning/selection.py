"""Chooses the number of states, by evidence and by physical sense."""

from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...messages.diagnostics import Diagnostic
from ...progress import Progress, silent
from ...threads import in_threads
from ..bead import Bead
from ..evidence import SLIGHT_SHARE, WEAK
from ..model.detection import DEEP_LOOP, MIN_DWELL_IN_STEPS, MIN_SEEN, believable_steps, state_penalty
from ..model.step_models import MAX_STATES
from . import starts
from .em import Candidate, Refined
from .sizes import USUAL_SD

MIN_RMS_GAP = 2 * USUAL_SD  # Focus and drift can change one bead's range by that much.
# In ln P, for a mild state and a deep one. Any misfit of the step model, however slight, outgrows a fixed penalty in
# a long enough trace, as a state with countless dwells that each show nothing. Real dwells can be seen one by one.
_PENALTY_PER_MOVE, _PENALTY_PER_DEEP_MOVE = 0.25, 0.075
_MOST_ROUNDS = 25


@dataclass(frozen=True)
class Selection:
    """``by_size`` holds the best candidate of each size that was tried, from which a later fit can start."""

    best: Refined
    by_size: list[Refined]
    diagnostics: list[Diagnostic]


def learn_states(
    beads: tuple[Bead, ...], n_states: int | None, earlier: list[Candidate], progress: Progress = silent
) -> Selection:
    """The best supported explanation, or the one with ``n_states``. ``earlier`` candidates replace the search."""
    best = (earlier[0] if earlier else starts.one_state(beads)).refined()
    for _ in range(_MOST_ROUNDS):
        best = best if best.converged else best.next_round()
    by_size, diagnostics = [best], []
    for size in range(2, (n_states or MAX_STATES) + 1):
        test = _Comparison(best, state_penalty(size, sum(bead.n_steps for bead in beads)), progress)
        tried = test.candidates(earlier[size - 1 : size])
        supported = test.supported(tried)
        by_size.append(supported or tried[0])
        # The criterion trusts the step model, which real beads do not quite follow. Unasked, a state must pay twice.
        if supported and (n_states or test.penalised_gain(supported) > 2 * test.penalty):
            best = supported
            continue
        if supported:
            diagnostics.append(Diagnostic("weak_state", {"n": size, "rms_nm": supported.candidate.model.rms_nm}))
        elif n_states and size > 2:
            best = by_size[-1] = test.on_all_beads(_least_harmful(tried, best))
            diagnostics = [Diagnostic("states_forced", {"n": n_states})]
            continue
        elif test.too_fast(tried):
            diagnostics.append(Diagnostic("too_fast"))
        elif n_states:
            diagnostics.append(Diagnostic("states_not_found", {"n": n_states}))
        break
    if best.candidate.n_states == 1 and best.placement.sd > MIN_RMS_GAP:
        diagnostics.append(Diagnostic("unequal_ranges"))
    if best.fell or not best.converged:
        diagnostics.append(Diagnostic("likelihood_fell" if best.fell else "step_models_not_converged"))
    return Selection(best, by_size, diagnostics)


@dataclass(frozen=True)
class _Comparison:
    """Of candidates with one more state than ``simpler``, which they must beat by ``penalty``."""

    simpler: Refined
    penalty: float
    progress: Progress
    _verdicts: dict[Refined, bool] = field(default_factory=dict)

    def candidates(self, earlier: list[Candidate]) -> list[Refined]:
        """Refined from the earlier ones or from new guesses, the best first. Two that agree end the search."""
        guesses = earlier or starts.with_one_more_state(starts.most_varied(self.simpler.candidate))
        tried: list[Refined] = []
        for guess in guesses:
            entry = guess.refined()
            if any(_same_levels(entry, other) and self._is_supported(other) for other in tried):
                break
            tried.append(self._refined(entry, resumed=bool(earlier)))
        return sorted(tried, key=self.penalised_gain, reverse=True)

    def supported(self, tried: list[Refined]) -> Refined | None:
        for entry in filter(self._is_supported, tried):
            if (final := self.on_all_beads(entry)) is entry or self._is_supported(final):
                return final
        return None

    def _is_supported(self, entry: Refined) -> bool:
        if entry not in self._verdicts:
            self._verdicts[entry] = self.penalised_gain(entry) > self._needed(entry) and _makes_sense(entry)
        return self._verdicts[entry]

    def on_all_beads(self, entry: Refined) -> Refined:
        if len(entry.candidate.beads) == len(self.simpler.candidate.beads):
            return entry
        return self._refined(starts.for_all(entry.candidate, self.simpler.candidate).refined())

    def gain(self, entry: Refined) -> float:
        """In ln P. Levels are states only if beads move between them, so a bead that stays cannot add to it."""
        gains = entry.seen.ln_p - [self.simpler.ln_p[bead] for bead in entry.candidate.beads]
        left_control = entry.candidate.has_control * entry.seen.first_states[:, 1:].sum(axis=1)
        return float(min(gains.sum(), gains @ np.minimum(entry.seen.moves + left_control, 1)))

    def penalised_gain(self, entry: Refined) -> float:
        added_moves = sum(entry.moves[bead] - self.simpler.moves[bead] for bead in entry.candidate.beads)
        all_deep = _deep(entry).sum() == entry.candidate.n_states - 1
        return self.gain(entry) - (_PENALTY_PER_DEEP_MOVE if all_deep else _PENALTY_PER_MOVE) * added_moves

    def _needed(self, entry: Refined) -> float:
        """The penalty, in proportion to the share of the steps that the entry was fitted to."""
        some, everyone = (sum(bead.n_steps for bead in one.candidate.beads) for one in (entry, self.simpler))
        return self.penalty * some / everyone

    def _refined(self, entry: Refined, *, resumed: bool = False) -> Refined:
        """Until it has settled, or it is plain that it will be refused."""
        before = self.penalised_gain(entry) if resumed else -np.inf
        for _ in range(_MOST_ROUNDS):
            self.progress(f"Trying {entry.candidate.n_states} states", 0, 1)
            gain, merged = self.penalised_gain(entry), np.diff(_ln_levels(entry)).min() < MIN_RMS_GAP / 2
            to_come = 0 if merged else 8 * max(gain - before, 0)
            hopeless = gain + to_come < self._needed(entry) or _briefest_dwell(entry) < 0.7
            # A bead that has been put in another mode, and has come back, would do so for ever.
            if hopeless or (entry.converged and abs(gain - before) < WEAK) or (before > -np.inf and entry.settled):
                break
            entry, before = entry.next_round(), gain
        return entry

    def too_fast(self, refused: list[Refined]) -> bool:
        """Whether what was refused is too strong to pass over in silence."""
        strongest = max(refused, key=self.gain)
        if self.gain(strongest) < 2 * self.penalty or strongest.steps.min() < SLIGHT_SHARE * strongest.steps.sum():
            return False
        local_nm = _local_ranges(strongest)[strongest.candidate.order()]
        return bool(np.all(local_nm[1:] < DEEP_LOOP * local_nm[:-1]))


def _ln_levels(entry: Refined) -> Array:
    return np.sort(np.log(entry.candidate.model.rms_nm))


def _same_levels(one: Refined, other: Refined) -> bool:
    return bool(np.abs(_ln_levels(one) - _ln_levels(other)).max() < USUAL_SD / 2)


def _deep(entry: Refined) -> Array:
    """(K,): whether each state is much shorter than the next longer one."""
    rms_nm = entry.candidate.model.rms_nm
    return np.array([rms < DEEP_LOOP * rms_nm[rms_nm > rms].min(initial=np.inf) < np.inf for rms in rms_nm])


def _seen_enough(entry: Refined) -> Array:
    return entry.steps > MIN_SEEN * believable_steps(entry.candidate.model)


def _briefest_dwell(entry: Refined) -> float:
    """The shortest lifetime of a visited state, over the shortest believable one, which is half for a deep state."""
    model = entry.candidate.model
    needed_steps = np.maximum(believable_steps(model) / (1 + _deep(entry)), MIN_DWELL_IN_STEPS)
    dwells = entry.candidate.graph.mean_dwell_s / (needed_steps * model.dt_s)
    only_in_controls = entry.candidate.has_control.any() and not _seen_enough(entry)[0]
    return float(dwells[int(only_in_controls) :].min())


def _makes_sense(entry: Refined) -> bool:
    """Each state outlasts the correlation time, is seen long enough to be learned, and is shorter than the last."""

    def well_apart(rms_nm: Array) -> bool:
        return bool(np.all(rms_nm[1:] < rms_nm[:-1] * (1 - MIN_RMS_GAP)))

    seen = _seen_enough(entry)
    must_be_seen = seen[1:] if entry.candidate.has_control.any() else seen
    if _briefest_dwell(entry) < 1 or not must_be_seen.all() or not well_apart(entry.candidate.model.rms_nm):
        return False
    return well_apart(_local_ranges(entry)[seen])


def _local_ranges(entry: Refined) -> Array:
    """(K,): the RMS about the running mean, at the typical bead's size."""
    candidate = starts.most_varied(entry.candidate)
    scatters = zip(in_threads(Bead.scatter_nm2, candidate.beads), candidate.effects[:, 0], strict=True)
    squares = np.concatenate([scatter / np.exp(2 * scale) for scatter, scale in scatters])
    weights = np.concatenate(candidate.posteriors())
    return np.sqrt(np.nan_to_num(squares) @ weights / (np.isfinite(squares) @ weights + 1e-9))


def _least_harmful(refused: list[Refined], kept: Refined) -> Refined:
    """For a state that the user insists on: the one that leaves the unlooped state, and so both lifetimes, alone."""

    def unlooped_steps(entry: Refined) -> float:
        per_bead = dict(zip(entry.candidate.beads, entry.seen.steps[:, 0], strict=True))
        return sum(per_bead[bead] for bead in refused[0].candidate.beads)

    return min(refused, key=lambda entry: abs(unlooped_steps(entry) - unlooped_steps(kept)))
