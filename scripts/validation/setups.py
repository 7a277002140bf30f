"""Microscopes and constructs, with beads that rotate and are blurred by the exposure."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from napari_dhmm.raw_tracks import EVEN_FIRST, PROGRESSIVE
from napari_dhmm.simulate.scene import make_field
from napari_dhmm.simulate.tether import Tether

ERROR_NM = 6.0


@dataclass(frozen=True)
class Setup:
    bead_nm: int
    length_bp: int
    looped_bp: int
    frames_per_s: int
    interlaced: bool = False

    def __str__(self):
        camera = f"{self.frames_per_s} frames/s{', interlaced' * self.interlaced}"
        return f"{self.bead_nm} nm bead\n{self.length_bp} bp, {self.looped_bp} looped\n{camera}"

    @property
    def control(self):
        return Tether(np.inf, 10.0, self.length_bp, self.looped_bp, self.bead_nm / 2, rotates=True, exposure=0.5)

    def looping(self, unlooped_s, looped_s, **more):
        """A tether with these mean dwells by the clock."""
        tau_lf_s = unlooped_s * _unlooped(self, more.get("shortening", 0.0))[0]
        return replace(self.control, tau_lf_s=tau_lf_s, tau_lb_s=looped_s, **more)

    @property
    def rms_nm(self):
        return _unlooped(self, 0.0)[1]

    def scene(self, tethers, duration_s, rng, scale_sd=0.03):
        fields = EVEN_FIRST if self.interlaced else PROGRESSIVE
        return make_field(tethers, duration_s, 1 / self.frames_per_s, rng, scale_sd, fields)


@cache
def _unlooped(setup, shortening):
    """Give the share of the time in which a loop can form, which is less for DNA that shortens, and the RMS."""
    xyz_nm, _, slack = replace(setup.control, shortening=shortening).run(50_000, 0.04, np.random.default_rng(0))
    return slack.mean(), np.sqrt(np.mean(xyz_nm[:, 0] ** 2 + xyz_nm[:, 1] ** 2))


LAC, LAMBDA = Setup(480, 900, 570, 30), Setup(480, 3477, 1160, 25, interlaced=True)
