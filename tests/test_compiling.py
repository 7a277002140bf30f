"""What happens once after installing, on a copy of the package with nothing compiled."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
_AHEAD = """
import json
from napari_dhmm import precompile
helpers = [precompile.start(part) for part in ("tracking", "fit")]
print(json.dumps([helper and helper.wait() for helper in helpers]))
"""
_RUN = """
import gc, json, sys
import napari_dhmm as nd
from numba.core.registry import CPUDispatcher
nd.analyze(sys.argv[1]).save("result")
kernels = [one for one in gc.get_objects() if type(one) is CPUDispatcher and "napari_dhmm" in one.py_func.__module__]
print(json.dumps([[one.__name__, len(one.signatures), len(one.stats.cache_misses)] for one in kernels]))
"""


@pytest.mark.slow
def test_helpers_compile_all_that_a_run_needs_once_and_with_one_signature(tmp_path):
    shutil.copytree(ROOT / "napari_dhmm", tmp_path / "napari_dhmm", ignore=shutil.ignore_patterns("__pycache__"))
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    environment.pop("NUMBA_CACHE_DIR", None)

    def run(code, *arguments):
        command = [sys.executable, "-c", code, *arguments]
        return json.loads(subprocess.check_output(command, cwd=tmp_path, env=environment))

    assert run(_AHEAD) == [0, 0]
    assert run(_AHEAD) == [None, None]
    kernels = run(_RUN, ROOT / "sample_movies" / "looping.tif")
    assert sum(n_signatures for _, n_signatures, _ in kernels) > 20
    assert [name for name, n_signatures, compiled in kernels if n_signatures > 1 or compiled] == []


def test_an_upgrade_that_changes_only_a_called_function_or_a_constant_arrives(tmp_path):
    package = tmp_path / "napari_dhmm"
    shutil.copytree(ROOT / "napari_dhmm", package, ignore=shutil.ignore_patterns("__pycache__"))
    header = "from ..compiling import inner, kernel\n"
    (package / "traces/caller.py").write_text(
        header + "from .called import part\n@kernel\ndef whole(x):\n    return part(x)\n"
    )

    def installed(operator, constant):
        called = f"from ..constant import VALUE\n@inner\ndef part(x):\n    return x {operator} VALUE\n"
        (package / "traces/called.py").write_text(header + called)
        (package / "constant.py").write_text(f"VALUE = {constant}\n")
        code = "from napari_dhmm.traces.caller import whole; print(whole(10), len(whole.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path, text=True).split()

    assert installed("+", 2) == ["12", "0"]
    assert installed("+", 2) == ["12", "1"]
    assert installed("*", 2) == ["20", "0"]
    assert installed("*", 3) == ["30", "0"]
