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


def camera_core(movie=None):
    core, camera = UniMMCore(), CountingCamera()
    camera.movie = movie
    core.loadPyDevice("Camera", camera)
    core.initializeDevice("Camera")
    core.setCameraDevice("Camera")
    core.setAutoShutter(False)
    return core
