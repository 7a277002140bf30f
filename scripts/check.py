"""Installs what the checks need into .venv and runs them all: python scripts/check.py [PYTEST ARGUMENTS]

For daily work, -m "not slow" leaves out the costly tests.
"""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DISPLAY_PACKAGES = (
    "xvfb xauth libgl1 libegl1 libgl1-mesa-dri libglib2.0-0 libxkbcommon-x11-0 libdbus-1-3 libfontconfig1 "
    "fonts-dejavu-core libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0 libxcb-xinerama0 libxcb-image0 "
    "libxcb-render-util0 libxcb-randr0 fonts-wqy-microhei"
)
BROWSER_PACKAGES = "chromium chromium-driver"
COMPILE_KERNELS = "import napari_dhmm; napari_dhmm.analyze('sample_movies/looping.tif')"


def run(*command, cwd=ROOT, env=None):
    print("+", *(str(part).encode("ascii", "replace").decode() for part in command), flush=True)
    if status := subprocess.call([str(part) for part in command], cwd=cwd, env=env):
        sys.exit(status)


def environment(folder):
    """The folder of programs of a virtual environment, which is made if need be."""
    programs = folder / ("Scripts" if os.name == "nt" else "bin")
    if not programs.exists():
        venv.create(folder, with_pip=True)
    return programs


def install_system_packages(packages):
    """On Debian or Ubuntu, install those that are missing."""
    if not shutil.which("apt-get"):
        return
    missing = subprocess.run(
        ["apt-get", "install", "--simulate", "--no-upgrade", *packages], capture_output=True, text=True
    )
    if missing.returncode or "\nInst " in missing.stdout:
        apt = [*([] if os.geteuid() == 0 else ["sudo"]), "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
        run(*apt, "update")
        run(*apt, "install", "--yes", "--no-install-recommends", *packages)


def on_a_screen():
    """Return what to put before a command that opens windows, and install what that needs."""
    if sys.platform != "linux":
        return []
    browser = [] if shutil.which("chromedriver") else BROWSER_PACKAGES.split()
    install_system_packages([*DISPLAY_PACKAGES.split(), *browser])
    if not shutil.which("xvfb-run"):
        sys.exit("The tests of the viewer need Xvfb. Install it with your system's package manager.")
    return ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1600x1000x24"]


def prepare_variables():
    os.environ["PYTHONIOENCODING"] = "utf-8"  # Windows pipes default to cp1252, which the checkers' marks are not in.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each process that a test starts compiles its imports anew.
    os.environ.update(OPENBLAS_NUM_THREADS="1", LP_NUM_THREADS="1")  # The test workers already fill the cores.


if __name__ == "__main__":
    prepare_variables()
    screen, programs = on_a_screen(), environment(ROOT / ".venv")
    # uv installs in a quarter of pip's time. check_install and check_versions use pip, as users do.
    run(programs / "python", "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "uv")
    run(programs / "uv", "pip", "install", "--quiet", "--python", ROOT / ".venv", "--editable", ".[test]")
    # Or each test worker would compile the kernels for itself.
    with subprocess.Popen([programs / "python", "-c", COMPILE_KERNELS], cwd=ROOT):
        run(programs / "ruff", "check")
        run(programs / "ruff", "format", "--check")
        run(programs / "mypy")
        run(programs / "lint-imports")
        run(*screen, programs / "npe2", "validate", "napari-dhmm", "--imports")
    run(*screen, programs / "pytest", "-q", "--numprocesses=2", "--dist=loadfile", *sys.argv[1:])
