"""The real pymmcore-plus engine, with a camera whose frame n is filled with n, or is that of a movie."""

import time

import numpy as np
from pymmcore_plus.experimental.unicore import SimpleCameraDevice, UniMMCore


class CountingCamera(SimpleCameraDevice):
    count, exposure_ms, movie = 0, 5.0, None

    def get_exposure(self):
        return self.exposure_ms

    def set_exposure(self, exposure):
        self.exposure_ms = exposure

    def sensor_shape(self):
        return (64, 64) if self.movie is None else self.movie.shape[1:]

    def dtype(self):
        return np.uint16

    def snap(self, buffer):
        time.sleep(self.exposure_ms / 1e3)
        buffer[:] = self.count if self.movie is None else self.movie[self.count]
        self.count += 1
        return {}


def wipe_when_full(core, capacity, counts_anew):
    """Make the core's buffer behave as Micro-Manager's, which is emptied when full and does not drop its oldest frame.

    Some versions then count and time the frames from zero again.
    """
    buffer, zero = core._seq_buffer, {"ImageNumber": 0, "ElapsedTime-ms": 0.0}
    finalize_slot = buffer.finalize_slot

    def finalize(metadata):
        if len(buffer) >= capacity:
            while len(buffer):
                buffer.pop_next()
        now = {key: type(start)(metadata[key]) for key, start in zero.items()}
        if counts_anew and not len(buffer):
            zero.update(now)
        finalize_slot({**metadata, **{key: str(now[key] - zero[key]) for key in now}})

    buffer.finalize_slot = finalize


def camera_core(movie=None, capacity=500, counts_anew=False):
    core, camera = UniMMCore(), CountingCamera()
    wipe_when_full(core, capacity, counts_anew)
    camera.movie = movie
    core.loadPyDevice("Camera", camera)
    core.initializeDevice("Camera")
    core.setCameraDevice("Camera")
    core.setAutoShutter(False)
    return core
