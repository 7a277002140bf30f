import gc

import numpy as np
import pytest
from helpers import SAMPLE
from hypothesis import settings

import napari_dhmm as nd
from napari_dhmm.simulate.scene import make_scene

gc.set_threshold(50_000)  # Sweeping the objects of the scientific stack at the usual rate is slow.
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def paper():
    return nd.load_model("beausang2007")


@pytest.fixture(scope="session")
def sample_analysis():
    return nd.analyze(SAMPLE)


@pytest.fixture(scope="session")
def small_table():
    """Two minutes of a looping and a stuck bead."""
    return make_scene(["looping", "stuck"], 120, seed=1).measured(5, np.random.default_rng(0))
