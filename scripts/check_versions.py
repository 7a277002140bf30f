"""Runs the tests in an environment of its own, under the Python that runs this.

python -m scripts.check_versions lowest    with the lowest versions that pyproject.toml allows
python -m scripts.check_versions newest    with the newest
"""

import sys
import tomllib

from .check import ROOT, environment, on_a_screen, prepare_variables, run


def lowest_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = (project["optional-dependencies"][name] for name in ("qt", "live", "cluster", "formats"))
    wanted = [*project["dependencies"], *(requirement for extra in extras for requirement in extra)]
    if unbounded := [requirement for requirement in wanted if ">=" not in requirement]:
        sys.exit(f"Give these a lower bound in pyproject.toml: {', '.join(unbounded)}")
    return [requirement.replace(">=", "==") for requirement in wanted]


if __name__ == "__main__":
    which, *pytest_arguments = sys.argv[1:] or [""]
    if which not in ("lowest", "newest"):
        sys.exit(__doc__)
    prepare_variables()
    screen, programs = on_a_screen(), environment(ROOT / f".venv-{which}")
    pins = lowest_versions() if which == "lowest" else ["--upgrade", "--upgrade-strategy=eager"]
    run(programs / "python", "-m", "pip", "install", "--quiet", "--no-compile", "--editable", ".[test]", *pins)
    run(*screen, programs / "pytest", "-q", "--numprocesses=2", "--dist=loadfile", *pytest_arguments)
