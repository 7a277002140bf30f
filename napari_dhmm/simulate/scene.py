"""Beads on a slide: where each is in every field, with drift. The truth behind simulated tables and movies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from ..arrays import Array
from ..errors import DhmmError
from ..io.limits import MAX_POINTS, require_at_most
from ..kinetics.model.sampling import draw_with_lifetimes
from ..kinetics.model.step_models import Model
from ..raw_tracks import EVEN_FIRST, PROGRESSIVE
from .tether import Tether

KINDS = ("looping", "unlooped", "stuck", "double")
_DRIFT_NM = 150.0
_DRIFT_PERIOD_S = 600.0
_TYPICAL_GAP_NM = 150.0


@dataclass(frozen=True)
class Scene:
    """``xyz_nm`` is (beads, frames * fields, 3), in time order, with the drift in it. NaN: out of sight.

    ``looks`` is (beads, 2): the width and the contrast of each bead's image, against the usual ones.
    """

    kinds: tuple[str, ...]
    xyz_nm: Array
    looped: Array
    drift_nm: Array
    shape: tuple[int, int]
    dt_s: float
    fields: tuple[str, ...]
    pixel_size_nm: tuple[float, float]
    looks: Array | None = None

    @property
    def n_frames(self) -> int:
        return self.xyz_nm.shape[1] // len(self.fields)

    def truth(self) -> pd.DataFrame:
        bead, step = np.indices(self.looped.shape).reshape(2, -1)
        frame, turn = np.divmod(step, len(self.fields))
        x_px, y_px = (self.xyz_nm[..., :2] / self.pixel_size_nm).reshape(-1, 2).T
        return pd.DataFrame(
            {
                "bead": bead,
                "kind": pd.Categorical(self.kinds)[bead],
                "frame": frame,
                "field": pd.Categorical(self.fields)[turn],
                "time_s": (step * self.dt_s / len(self.fields)).round(6),
                "x_px": x_px.round(3),
                "y_px": y_px.round(3),
                "looped": self.looped.ravel(),
            }
        )

    def measured(self, error_nm: float, rng: np.random.Generator) -> pd.DataFrame:
        """A track table, as a tracker with this error per axis would give it."""
        noisy = replace(self, xyz_nm=self.xyz_nm + rng.normal(0, error_nm, self.xyz_nm.shape))
        table = noisy.truth()[["bead", "frame", "field", "time_s"]]
        return table.assign(x_nm=noisy.xyz_nm[..., 0].ravel().round(2), y_nm=noisy.xyz_nm[..., 1].ravel().round(2))


def make_scene(
    kinds: Sequence[str],
    duration_s: float,
    *,
    tether: Tether | Sequence[Tether] | None = None,
    model: Model | None = None,
    rates_per_s: Array | None = None,
    dt_s: float = 0.04,
    fields: tuple[str, ...] = EVEN_FIRST,
    pixel_size_nm: tuple[float, float] = (65.0, 62.5),
    shape: tuple[int, int] | None = None,
    spacing_px: int = 56,
    seed: int = 0,
) -> Scene:
    """Beads of these KINDS on a grid. There is one ``tether`` for all, or one for each.

    With ``model``, they follow the DHMM itself instead of the physical tether: at its (K, K) ``rates_per_s`` where
    those are given, and otherwise with the tether's lifetimes.
    """
    rng = np.random.default_rng(seed)
    tethers = tether if isinstance(tether, Sequence) else [tether or Tether()] * len(kinds)
    n, step_s = round(duration_s / dt_s) * len(fields), dt_s / len(fields)
    if not kinds or n < 2 or not set(kinds) <= set(KINDS):
        raise DhmmError(f"A simulation needs at least two frames and one bead, of the kinds {', '.join(KINDS)}.")
    require_at_most(n * len(kinds), MAX_POINTS, "points", "Simulate fewer beads or a shorter time.")
    columns = len(kinds) if len(kinds) <= 3 else math.ceil(math.sqrt(len(kinds) * 4 / 3))
    rows = math.ceil(len(kinds) / columns)
    shape = shape or (rows * spacing_px, columns * spacing_px)
    row, column = np.divmod(np.arange(len(kinds)), columns)
    anchors_px = np.column_stack([(column + 0.5) * shape[1] / columns, (row + 0.5) * shape[0] / rows])
    anchors_nm = (anchors_px + rng.uniform(-1, 1, anchors_px.shape)) * pixel_size_nm
    phases = 2 * np.pi * np.arange(n)[:, None] * step_s / _DRIFT_PERIOD_S
    drift_nm = _DRIFT_NM * (np.sin(phases * [1, 0.6] + rng.uniform(0, 6, 2)) + 0.15 * np.sin(phases * [4.3, 5.1]))
    drift_nm -= drift_nm[0]
    xyz_nm, looped = np.zeros((len(kinds), n, 3)), np.zeros((len(kinds), n), np.int8)
    for bead, kind in enumerate(kinds):
        own = tethers[bead] if kind == "looping" else replace(tethers[bead], tau_lf_s=np.inf, changes=())
        if model is not None and kind in ("looping", "unlooped"):
            model.require_time_step(step_s)
            lifetimes = own.tau_lf_s, own.tau_lb_s
            trace = draw_with_lifetimes(model, n, *lifetimes, own.changes, int(rng.integers(2**31)), rates_per_s)
            (xyz_nm[bead, :, :2], looped[bead]), xyz_nm[bead, :, 2] = trace, _TYPICAL_GAP_NM
        elif kind != "stuck":
            own = replace(own, second_anchor_nm=0.4 * own.length_bp) if kind == "double" else own
            xyz_nm[bead], looped[bead] = own.simulate(n, step_s, rng)
    xyz_nm[..., :2] += anchors_nm[:, None] + drift_nm
    return Scene(tuple(kinds), xyz_nm, looped, drift_nm, shape, dt_s, fields, pixel_size_nm)


def make_field(
    tethers: Sequence[Tether],
    duration_s: float,
    dt_s: float,
    rng: np.random.Generator,
    scale_sd: float = 0.03,
    fields: tuple[str, ...] = PROGRESSIVE,
) -> Scene:
    """Drifting beads with a tether each, at equilibrium from the start. They differ in scale, and are a little oval."""
    scene = make_scene(["stuck"] * len(tethers), duration_s, dt_s=dt_s, fields=fields, seed=int(rng.integers(2**31)))
    n, step_s = scene.looped.shape[1], dt_s / len(fields)
    for bead, tether in enumerate(tethers):
        settling_s = 4 * tether.tau_lb_s if np.isfinite(tether.tau_lf_s + tether.tau_lb_s) else 0
        on_s, off_s = tether.flow_during_s
        changes = [(time_s + settling_s, tau_lf_s, tau_lb_s) for time_s, tau_lf_s, tau_lb_s in tether.changes]
        tether = replace(tether, changes=changes, flow_during_s=(on_s and on_s + settling_s, off_s + settling_s))
        xyz_nm, looped = tether.simulate(n + round(settling_s / step_s), step_s, rng)
        along, across = rng.normal(0, scale_sd, 2)
        shape = np.exp(rng.normal(0, scale_sd)) * np.array([[1 + along, across], [across, 1 - along]])
        xyz_nm[:, :2] = xyz_nm[:, :2] @ shape
        scene.xyz_nm[bead] += xyz_nm[-n:]
        scene.looped[bead] = looped[-n:]
    return replace(
        scene,
        kinds=tuple("looping" if np.isfinite(tether.tau_lf_s) or tether.changes else "unlooped" for tether in tethers),
    )


def with_sway(
    scene: Scene,
    rng: np.random.Generator,
    rms_nm: float,
    period_s: float,
    *,
    regular: bool = True,
    lasting_s: float = 8,
) -> Scene:
    """The stage sways in an ellipse for a fifth of the time, in spells of about ``lasting_s``.

    Unless the sway is ``regular``, it is a random motion with about this period.
    """
    n, step_s = scene.xyz_nm.shape[1], scene.dt_s / len(scene.fields)
    times_s = np.arange(n) * step_s
    if regular:
        phases = 2 * np.pi * times_s / period_s
        motion = np.column_stack([np.cos(phases), np.sin(phases)])
    else:
        motion = gaussian_filter1d(rng.normal(size=(n, 2)), period_s / step_s / (2 * np.pi), axis=0)
    angle = rng.uniform(0, np.pi)
    motion = motion * [1, rng.random()] @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    switches_s = np.cumsum(rng.exponential(np.tile([4 * lasting_s, lasting_s], int(times_s[-1] / lasting_s) + 10)))
    strength = gaussian_filter1d((np.searchsorted(switches_s, times_s) % 2).astype(float), 0.3 / step_s)
    sway_nm = motion * (strength * rms_nm / np.sqrt(np.mean(np.sum(motion**2, axis=1))))[:, None]
    return _moved_with_the_stage(scene, sway_nm)


def with_stage_motion(
    scene: Scene, rng: np.random.Generator, rms_nm: float, frequency_hz: float, *, resonant: bool = False
) -> Scene:
    """The stage moves at random throughout, by ``rms_nm`` per axis: up to this frequency, or near it if resonant."""
    n, step_s = scene.xyz_nm.shape[1], scene.dt_s / len(scene.fields)
    relative = np.fft.rfftfreq(n, step_s)[:, None] / frequency_hz
    response = 1 / (1 - relative**2 + 1j * relative * (0.1 if resonant else 2))  # A damped oscillator.
    motion = np.fft.irfft(np.fft.rfft(rng.normal(size=(n, 2)), axis=0) * response, n, axis=0)
    return _moved_with_the_stage(scene, motion * rms_nm / motion.std())


def _moved_with_the_stage(scene: Scene, xy_nm: Array) -> Scene:
    return replace(scene, xyz_nm=scene.xyz_nm + np.pad(xy_nm, ((0, 0), (0, 1))), drift_nm=scene.drift_nm + xy_nm)


def with_companions(
    scene: Scene, bead: int, rng: np.random.Generator, *, count: int = 1, apart_nm: float = 480.0, turn_s: float = 2.0
) -> Scene:
    """Glues beads around one, which makes a dimer or a clump. The whole turns by about a radian in ``turn_s``."""
    n = scene.xyz_nm.shape[1]
    angles = rng.uniform(0, 6) + np.cumsum(rng.normal(0, math.sqrt(scene.dt_s / len(scene.fields) / turn_s), n))
    angles = angles + 1.1 * np.arange(count)[:, None]
    parts = np.concatenate([np.zeros((1, n, 3)), apart_nm * np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)])
    parts += scene.xyz_nm[bead] - parts.mean(axis=0)
    together = _with_more(scene, bead, parts[1:], "dimer" if count == 1 else "clump")
    together.xyz_nm[bead] = parts[0]
    return together


def with_second_tether(scene: Scene, bead: int, rng: np.random.Generator, tether: Tether | None = None) -> Scene:
    """Another bead on the same anchor. Where the two would overlap, both give way."""
    tether, own = tether or Tether(tau_lf_s=np.inf), scene.xyz_nm[bead]
    other = tether.simulate(len(own), scene.dt_s / len(scene.fields), rng)[0]
    other[:, :2] += scene.drift_nm + (own[:, :2] - scene.drift_nm).mean(axis=0)
    apart = (other - own) * [1, 1, 0]
    push = apart * np.maximum(tether.bead_radius_nm / np.linalg.norm(apart, axis=1) - 0.5, 0)[:, None]
    together = _with_more(scene, bead, (other + push)[None], "shared anchor")
    together.xyz_nm[bead] -= push
    return together


def _with_more(scene: Scene, bead: int, xyz_nm: Array, kind: str) -> Scene:
    """More beads that are like this one, which all become of this kind."""
    rows = np.r_[np.arange(len(scene.kinds)), [bead] * len(xyz_nm)]
    return replace(
        scene,
        kinds=tuple(kind if row == bead else scene.kinds[row] for row in rows),
        xyz_nm=np.concatenate([scene.xyz_nm, xyz_nm]),
        looped=scene.looped[rows],
        looks=None if scene.looks is None else scene.looks[rows],
    )


def with_artefacts(scene: Scene, rng: np.random.Generator, per_minute: float = 0.5) -> Scene:
    """Adds what real traces suffer: sticking for 1 to 30 s, a passing bead that drags the track away, and spikes."""
    xyz_nm, step_s = scene.xyz_nm.copy(), scene.dt_s / len(scene.fields)
    n = xyz_nm.shape[1]
    for kind, xy in zip(scene.kinds, xyz_nm[..., :2], strict=True):
        if kind == "stuck":
            continue
        sticks, drags, spikes = (rng.integers(n, size=rng.poisson(per_minute * n * step_s / 60)) for _ in range(3))
        for start in sticks:
            span = slice(start, start + int(30 ** rng.random() / step_s))
            xy[span] = xy[start] - scene.drift_nm[start] + scene.drift_nm[span] + rng.normal(0, 15, xy[span].shape)
        for start in drags:
            span = slice(start, start + int(rng.uniform(0.1, 2) / step_s))
            xy[span] += 1500 * np.array([np.cos(angle := rng.uniform(0, 2 * np.pi)), np.sin(angle)])
        xy[spikes] += rng.normal(0, 1000, (len(spikes), 2))
    return replace(scene, xyz_nm=xyz_nm)
