"""DNA looping kinetics from tethered particle movies.

The names in ``__all__`` are the public interface. Submodules are internal and may change.
"""

from importlib import import_module
from typing import Any

__version__ = "0.3.0"

# Resolved on first use, so that importing the package and ``--help`` stay instant.
_HOMES = {
    "Analysis": "analysis",
    "CameraSource": "live.camera",
    "DhmmError": "errors",
    "LiveSession": "live.session",
    "PushSource": "live.sources",
    "Settings": "settings",
    "Study": "study.whole",
    "analyze": "pipeline.run",
    "analyze_study": "study.whole",
    "calibrate": "kinetics.reference.calibrate",
    "change_points": "kinetics.change_points",
    "check_model": "kinetics.summary.checks",
    "compare_methods": "kinetics.reference.baselines",
    "fit": "kinetics.fit",
    "likelihood_surface": "kinetics.summary.checks",
    "load": "analysis",
    "load_model": "kinetics.model.step_models",
    "load_study": "study.whole",
    "recovery": "recovering",
    "simulate_trace": "kinetics.model.sampling",
    "track": "pipeline.run",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
