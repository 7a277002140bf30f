"""Runs the sample and the tests that need no window under Windows' Python, in Wine on Debian.

python -m scripts.check_windows [PYTEST ARGUMENTS]

It needs micromamba, which fetches that Python from conda-forge.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from .check import ROOT, environment, install_system_packages, on_a_screen, prepare_variables, run

FOLDER = ROOT / ".venv-windows"
PYTHON = FOLDER / "python"
VERSION = "3.11"
NEED_A_WINDOW = ("tests/gui", "tests/report/test_in_a_browser.py")


def install_python():
    if not shutil.which("micromamba"):
        sys.exit("This needs micromamba. Install it, and run this again.")
    if not (PYTHON / "python.exe").exists():
        options = ["--platform", "win-64", "--channel", "conda-forge", "--prefix", PYTHON]
        run("micromamba", "create", "--quiet", "--yes", *options, f"python={VERSION}")


def install_packages():
    programs = environment(FOLDER / "tools")
    run(programs / "python", "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "uv")
    for_windows = ["--python-platform", "x86_64-pc-windows-msvc", "--python-version", VERSION]
    target = ["--target", PYTHON / "Lib" / "site-packages", "--reinstall-package", "napari-dhmm"]
    run(programs / "uv", "pip", "install", "--quiet", *for_windows, *target, ".[test]")


def add_the_library_that_wine_lacks():
    """pydantic takes its random numbers from it. Wine has the same function under another name."""
    exports = FOLDER / "bcryptprimitives.def"
    exports.write_text("EXPORTS\nProcessPrng = advapi32.SystemFunction036\n", encoding="utf-8")
    run("x86_64-w64-mingw32-ld", "--shared", "--entry=0", exports, "--output", PYTHON / "bcryptprimitives.dll")


def make_the_clock_tick_as_on_windows():
    """dask waits for five equal readings of the clock, and Wine's is too fine ever to give them."""
    source = "import functools, time\ntime.time = functools.partial(lambda fine: round(fine(), 3), time.time)\n"
    (PYTHON / "Lib" / "site-packages" / "sitecustomize.py").write_text(source, encoding="utf-8")


def run_python(*arguments, cwd=ROOT):
    """Under Wine, Python does not start if its input or its output is a file. So they go through pipes."""
    command = [*on_a_screen(), "wine", PYTHON / "python.exe", "-u", *arguments]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=cwd, **pipes) as process:
        while text := process.stdout.read1():
            sys.stdout.buffer.write(text)
            sys.stdout.flush()
    if process.returncode:
        sys.exit(process.returncode)


if __name__ == "__main__":
    prepare_variables()
    install_system_packages(["wine", "wine64", "binutils-mingw-w64-x86-64"])
    install_python()
    install_packages()
    add_the_library_that_wine_lacks()
    make_the_clock_tick_as_on_windows()
    # Windows' own C library comes with its Python, and Wine's lacks functions that numpy needs.
    os.environ.update(WINEPREFIX=str(FOLDER / "wine"), WINEDEBUG="-all", WINEDLLOVERRIDES="ucrtbase=n,b")
    with tempfile.TemporaryDirectory() as name:
        shutil.copy(ROOT / "sample_movies" / "looping.tif", name)
        run_python("-m", "napari_dhmm", "analyze", "looping.tif", "--out", "results", cwd=Path(name))
    ignored = [f"--ignore={path}" for path in NEED_A_WINDOW]
    run_python(
        "-m", "pytest", "-q", "-p", "no:pytest-qt", "--numprocesses=2", "--dist=loadfile", *ignored, *sys.argv[1:]
    )
