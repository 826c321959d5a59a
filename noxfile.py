"""The project's checks, demo and benchmarks. Needs only Python: nox installs itself in `.nox`.

python noxfile.py                        every default check
python noxfile.py --list                 the sessions
python noxfile.py -s numpy -- -k pinv    one session; what follows `--` goes to its command
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent


def hand_over_to_nox() -> int:
    """Run nox on this file from an environment of its own, made on first use."""
    if sys.version_info < (3, 11):  # noqa: UP036 (nothing has checked requires-python yet)
        sys.exit(f"lsq_xp needs Python 3.11 or later; this is {sys.version.split()[0]}.")
    home = ROOT / ".nox" / f"runner-{sys.version_info.major}.{sys.version_info.minor}"
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    # Written last, so that an interrupted set-up is started again.
    ready = home / "ready"
    if not (ready.exists() and python.exists()):
        print(f"Installing nox in {home}", flush=True)
        venv.create(home, clear=True, with_pip=True, symlinks=os.name != "nt")
        if failure := subprocess.call([python, "-m", "pip", "install", "-q", "nox>=2025.2.9"]):
            return failure
        ready.touch()
    return subprocess.call([python, "-m", "nox", "--noxfile", ROOT / "noxfile.py", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(hand_over_to_nox())

import nox  # noqa: E402 (there may be no nox until the hand-over above)

nox.options.reuse_venv = "yes"
# Installs compile nothing, so without a bytecode cache every process would recompile its imports.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# This peer of the benchmarks has wheels for Linux that fail to import with a recent glibc.
os.environ.setdefault("PIP_NO_BINARY", "vam.whittaker")

PYPROJECT = nox.project.load_toml(ROOT / "pyproject.toml")
TORCH = "torch==2.13.0"
# NVIDIA's compiler, which needs no driver. Release 12 still compiles for old cards.
NVRTC = "nvidia-cuda-nvrtc-cu12; sys_platform == 'linux'"
LINEAR_TESTS = "tests/linear", "tests/linalg", "tests/basis", "tests/result"
# What the oldest releases need beside them, though their own metadata does not say so.
CONTEMPORARIES = (
    "pandas<3",  # xarray cannot write the strings of pandas 3 to netCDF
    "pyparsing<3.3",  # later ones warn of the names that matplotlib calls
    "zarr<3",  # xarray cannot create arrays in recent releases of zarr 3
)

FIT_WITH_INSTALLED_PACKAGE = """
import sys
from pathlib import Path

import numpy as np

import lsq_xp as lsq

package = Path(lsq.__file__).resolve().parent
assert package.is_relative_to(Path(sys.prefix).resolve()), package
assert (package / "py.typed").exists()

x = np.arange(6.0)
y = np.stack([1 + 2 * x, 3 - x])
y[1, 2] = np.nan
np.testing.assert_allclose(lsq.fit(x, y, lsq.Polynomial(1)).coef, [[1, 2], [3, -1]])
"""


def output_of(*command: str | Path) -> str:
    """What a command prints, or nothing if it is missing or fails."""
    try:
        return subprocess.check_output(command, stderr=subprocess.DEVNULL, text=True, timeout=30)
    except (OSError, subprocess.SubprocessError):
        return ""


def find_newer_python() -> str | None:
    """The newest final release of CPython on PATH or under pyenv, if newer than this one."""
    pyenv = os.environ.get("PYENV_ROOT") or output_of("pyenv", "root").strip() or "~/.pyenv"
    folders = [*map(Path, os.get_exec_path()), *Path(pyenv).expanduser().glob("versions/*/bin")]
    candidates = [
        (int(name[1]), str(path))
        for folder in folders
        for path in folder.glob("python3.*")
        if (name := re.fullmatch(r"python3\.(\d+)(\.exe)?", path.name))
    ]
    probe = "import sys; print(sys.implementation.name, sys.version_info.releaselevel)"
    for minor, path in sorted(candidates, reverse=True):
        # Each has to be run: pyenv keeps shims that fail unless their version is selected.
        if minor > sys.version_info.minor and output_of(path, "-c", probe) == "cpython final\n":
            return path
    return None


def find_cupy_extra() -> str | None:
    """The extra that suits this machine's NVIDIA driver and cards, if CuPy supports them."""
    driver = re.search(r"CUDA (?:UMD )?Version: *(\d+)", output_of("nvidia-smi"))
    if driver is None or int(driver[1]) < 12:
        return None
    cards = output_of("nvidia-smi", "--query-gpu=compute_cap", "--format=csv,noheader")
    oldest = min(map(float, re.findall(r"\d+\.\d+", cards)), default=0)
    # CUDA 13 compiles for compute capability 7.5 and later. Its driver also runs CUDA 12.
    return "cupy-cuda13" if int(driver[1]) >= 13 and oldest >= 7.5 else "cupy-cuda12"


# Found up front, so that a session that cannot run gets no environment (python=False).
NEWER_PYTHON = find_newer_python()
CUPY_EXTRA = find_cupy_extra()


def skip_without_newer_python(session: nox.Session) -> None:
    if NEWER_PYTHON is None:
        session.skip(f"no Python newer than 3.{sys.version_info.minor} on PATH or under pyenv")


def group(name: str) -> tuple[str, ...]:
    return nox.project.dependency_groups(PYPROJECT, name)


def lowest_releases(*extras: str) -> list[str]:
    """The run-time dependencies and those of `extras`, each pinned to its lower bound."""
    project = PYPROJECT["project"]
    optional = [need for extra in extras for need in project["optional-dependencies"][extra]]
    needs = [*project["dependencies"], *optional]
    if unbounded := [need for need in needs if ">=" not in need]:
        raise ValueError(f"pyproject.toml gives no lower bound for {unbounded}")
    return [need.replace(">=", "==") for need in needs]


def pip_install(session: nox.Session, *arguments: str) -> None:
    # Compiling every module takes longer than the install, and few are ever imported.
    session.install("--no-compile", *arguments)


def run_tests(session: nox.Session, backends: str, *pins: str, extra: str | None = None) -> None:
    pip_install(session, "-e", f".[{extra}]" if extra else ".", *pins, *group("test"))
    session.run("pytest", "-n", "2", "--backend", backends, *session.posargs)


def cupy_with_toolkit() -> str:
    """CuPy with NVIDIA's libraries, so that the machine needs only the driver."""
    return f"{CUPY_EXTRA}x[ctk]"


def run_benchmarks(session: nox.Session, *more_peers: str) -> None:
    pip_install(session, "-e", ".", *more_peers, *group("bench"))
    session.run("python", "-m", "benchmarks", *session.posargs)


def fit_outside_checkout(session: nox.Session) -> None:
    with tempfile.TemporaryDirectory() as elsewhere, session.chdir(elsewhere):
        Path("fit.py").write_text(FIT_WITH_INSTALLED_PACKAGE)
        session.run("python", "-I", "fit.py")


@nox.session
def lint(session: nox.Session) -> None:
    """Check rules and formatting with ruff."""
    pip_install(session, *group("lint"))
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")


@nox.session
def types(session: nox.Session) -> None:
    """Check the package's types with mypy."""
    pip_install(session, *PYPROJECT["project"]["dependencies"], *group("lint"))
    session.run("mypy", *session.posargs)


@nox.session
def numpy(session: nox.Session) -> None:
    """Test on NumPy, run the tests that need no backend, and a sample through linear kernels."""
    run_tests(session, "numpy", *group("ecosystem"), extra="compile")
    if not session.posargs:
        session.run("pytest", "-n", "2", "--backend", "kernels:0.15", *LINEAR_TESTS)


@nox.session(default=False)
def quick(session: nox.Session) -> None:
    """Before a commit: NumPy's tests, less those of the manual and the benchmarks."""
    pip_install(session, "-e", ".[compile]", *group("test"), *group("ecosystem"))
    left_out = "--ignore=tests/test_docs.py", "--ignore=tests/test_benchmarks.py"
    session.run("pytest", "-q", "-x", "-n", "2", *left_out, *session.posargs)


@nox.session
def strict(session: nox.Session) -> None:
    """Test on array-api-strict: its CPU, a mock accelerator and a device without float64."""
    run_tests(session, "strict:0.05,strict-device1:0.3+,strict-no-float64:0.25")


@nox.session
def jax(session: nox.Session) -> None:
    """Test on JAX, eager and compiled."""
    run_tests(session, "jax:0.05,jax-jit:0.5+", extra="jax")


@nox.session
def torch(session: nox.Session) -> None:
    """Test on PyTorch, on CUDA or MPS where there is one."""
    run_tests(session, "torch:0.5+", TORCH, extra="torch,compile")


@nox.session(python=None if CUPY_EXTRA else False)
def cupy(session: nox.Session) -> None:
    """Test on CuPy, where there is a GPU."""
    if CUPY_EXTRA is None:
        session.skip("nvidia-smi reports no GPU with a driver for CUDA 12 or later")
    run_tests(session, "cupy", cupy_with_toolkit(), extra=f"{CUPY_EXTRA},dask")


@nox.session(name="cupy-sim")
def cupy_sim(session: nox.Session) -> None:
    """Test on a simulation of CuPy that keeps its rules and counts its waits."""
    run_tests(session, "cupy-sim:0.5+", NVRTC, extra="dask")


@nox.session(name="cupy-signatures", default=False)
def cupy_signatures(session: nox.Session) -> None:
    """Check every call that the suite makes on the simulation against the real CuPy."""
    pip_install(session, "-e", f".[{CUPY_EXTRA or 'cupy-cuda12'}]", *group("test"))
    with tempfile.TemporaryDirectory() as calls:
        recording = {"CUPY_SIM_RECORD": calls}
        session.run("pytest", "-q", "--backend", "cupy-sim", *session.posargs, env=recording)
        session.run("python", "-m", "tests.support.cupy_signatures", calls)


@nox.session(name="numpy-newest", python=NEWER_PYTHON or False)
def numpy_newest(session: nox.Session) -> None:
    """Test on NumPy under the newest Python present, with newer releases and no compiler."""
    skip_without_newer_python(session)
    run_tests(session, "numpy:0.15", *group("ecosystem"))


@nox.session(name="jax-newest", python=NEWER_PYTHON or False)
def jax_newest(session: nox.Session) -> None:
    """Run a sample of the JAX tests under the newest Python present."""
    skip_without_newer_python(session)
    # Newer releases compile several times more slowly, and the tests are nearly all compiling.
    run_tests(session, "jax:0.03,jax-jit:0.03", extra="jax")


@nox.session
def oldest(session: nox.Session) -> None:
    """Test a sample on the oldest releases admitted; `-- --backend numpy` runs all of NumPy's."""
    pins = lowest_releases("plot", "dask", "xarray", "progress", "jax", "compile")
    # Beside the whole of NumPy's tests, a share of JAX's would bring in all that JAX alone covers.
    run_tests(session, "numpy:0.1,jax-jit:0.01", *pins, *CONTEMPORARIES, *group("ecosystem"))


@nox.session(reuse_venv=False)
def install(session: nox.Session) -> None:
    """Fit outside the checkout, installed from a wheel and then from the last commit."""
    with tempfile.TemporaryDirectory() as wheels:
        session.run("python", "-m", "pip", "wheel", "-q", "--no-deps", "--wheel-dir", wheels, ".")
        pip_install(session, *map(str, Path(wheels).glob("*.whl")))
    fit_outside_checkout(session)

    if not ((ROOT / ".git").exists() and shutil.which("git")):
        session.skip("the wheel works; installing from a git URL needs git and a clone")
    session.run("python", "-m", "pip", "uninstall", "-q", "--yes", "lsq_xp")
    pip_install(session, f"git+{ROOT.as_uri()}")
    fit_outside_checkout(session)


@nox.session
def manual(session: nox.Session) -> None:
    """Build the manual in build/manual."""
    pip_install(session, *group("manual"))
    session.run("mkdocs", "build", "--strict")


@nox.session(default=False)
def samples(session: nox.Session) -> None:
    """Renew the output and the pictures of the manual's samples; `-- PAGE` for one page."""
    pip_install(session, "-e", ".[compile,jax]", *group("test"), *group("ecosystem"))
    session.run("python", "-m", "tests.support.manual", *session.posargs)


@nox.session
def demo(session: nox.Session) -> None:
    """Fit every country's fertility rate in one call, and save a picture."""
    pip_install(session, "-e", ".[compile]", *group("demo"))
    session.run("python", "docs/examples/fertility.py", *session.posargs)


@nox.session(default=False)
def benchmarks(session: nox.Session) -> None:
    """Time lsq_xp against its peers, or on a GPU with `-- --backend cupy` (or jax, torch)."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--backend")
    backend = parser.parse_known_args(session.posargs)[0].backend
    if backend is None:
        run_benchmarks(session, TORCH)
        return

    # One library at a time: each pins its own release of NVIDIA's libraries.
    needs = {"jax": [".[jax]"], "torch": [".", TORCH]}
    if CUPY_EXTRA is not None:
        needs["cupy"] = [f".[{CUPY_EXTRA}]", cupy_with_toolkit()]
        needs["jax"].append(f"jax[{CUPY_EXTRA.removeprefix('cupy-')}]")
    elif backend == "cupy":
        session.error("nvidia-smi reports no GPU with a driver for CUDA 12 or later")
    pip_install(session, "-e", *needs.get(backend, ["."]))
    session.run("python", "-m", "benchmarks", *session.posargs)


@nox.session(default=False)
def compare(session: nox.Session) -> None:
    """Report what became slower: `-- OLD` against the working tree, or `-- OLD NEW`."""
    pip_install(session, *PYPROJECT["project"]["dependencies"], *group("bench"))
    session.run("python", "-m", "benchmarks.compare", *session.posargs)


@nox.session(name="benchmarks-newest", python=NEWER_PYTHON or False, default=False)
def benchmarks_newest(session: nox.Session) -> None:
    """Time lsq_xp against the peers' releases for the newest Python present, PyTorch aside."""
    skip_without_newer_python(session)
    run_benchmarks(session)
