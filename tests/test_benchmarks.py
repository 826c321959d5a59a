"""The benchmarks' choice of library and device, their peers, counts and comparisons."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import cliffs, kernels, speed, timing
from benchmarks.calls import LIMIT, count_calls
from benchmarks.devices import open_device
from benchmarks.race import relative_difference
from benchmarks.records import Role, Settings
from benchmarks.shapes import Shape
from benchmarks.workloads import WORKLOADS, c_peers

ROOT = Path(__file__).parents[1]
# About a quarter over the counts at `--scale 0.001`, which vary with the release of XLA.
MOST_FUSIONS = {"first result": 290, "first gradient": 300}


def run_benchmarks(arguments, module="benchmarks", folder=ROOT, **environment):
    return subprocess.run(
        [sys.executable, "-m", module, *arguments.split()],
        cwd=folder,
        env=os.environ | {"CUDA_VISIBLE_DEVICES": ""} | environment,
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
    )


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("--backend cupy --device cuda:99", "Cannot run cupy on cuda:99"),
        ("--backend jax --device tpu", "--device must be"),
        ("--device cpu", "--device needs --backend"),
        ("memory --backend cupy", "NumPy alone"),
        ("traffic --backend cupy", "chooses its own library"),
    ],
)
def test_impossible_request_stops_with_its_reason(arguments, reason):
    done = run_benchmarks(arguments)
    assert done.returncode != 0
    assert reason in done.stderr
    assert not done.stdout


@pytest.mark.only("jax", "torch")
def test_without_a_gpu_nothing_is_timed(backend, request):
    done = run_benchmarks(f"--backend {request.node.callspec.params['backend']}")
    assert done.returncode == 1
    assert "finds no GPU" in done.stderr
    assert not done.stdout


@pytest.mark.only("cupy-sim")
def test_transfers_and_calls_wait_for_the_device(backend):
    library = open_device("cupy", "cuda:1")
    with backend.simulation.counting() as tally:
        loaded = library.load([1.0])
        assert tally.synchronisations == {"synchronize": 1}
        waits_before = library.bind(lambda a: tally.synchronisations.total(), {"a": loaded})()
    assert backend.owns(loaded)
    assert (waits_before, tally.synchronisations.total()) == (1, 2)


@pytest.mark.only("cupy-sim")
def test_run_on_a_device_names_it_and_reports_transfers_apart(backend):
    done = run_benchmarks("gaps --backend cupy --device cuda:1 --scale 0.001 --repeats 1")
    assert done.returncode == 0, done.stderr
    for line in ("a simulation", "lsq_xp on cupy", "input to the device", "answer to the host"):
        assert line in done.stdout


@pytest.fixture
def brief_turns(monkeypatch):
    monkeypatch.setattr(timing, "PAUSE_SECONDS", 0)
    monkeypatch.setattr(timing, "TURN_SECONDS", 0)


@pytest.fixture
def c_compiler():
    reason = c_peers.why_not()
    if reason and reason.startswith("needs a C compiler"):
        pytest.skip(reason)
    assert reason is None


@pytest.mark.usefixtures("c_compiler")
@pytest.mark.parametrize("name", ["gaps", "own-x", "lstsq", "clip", "unmix", "whittaker"])
@pytest.mark.parametrize(("signals", "more_points"), [(1, 0), (53, 3)])
def test_c_agrees_with_us_on_sizes_that_fill_no_vector(name, signals, more_points):
    workload = WORKLOADS[name]
    (peer,) = (rival for rival in workload.rivals if rival.role is Role.C)
    arrays = workload.make_problem(signals, workload.points + more_points).arrays
    expected, found = workload.ours(**arrays), peer.solve(**arrays)
    assert found.keys() == expected.keys()
    for key, values in found.items():
        assert values.shape == expected[key].shape
        assert relative_difference(values, expected[key]) <= workload.tolerance


@pytest.mark.usefixtures("c_compiler", "brief_turns")
def test_c_and_the_libraries_each_have_their_floor_and_ours_skips_both():
    library, c = speed.run(WORKLOADS["clip"], Settings(0.001, 1, with_peers=True))
    assert "a loop of lstsq (floor 8x" in library.figure
    assert "C by hand (floor 0.35x" in c.figure
    assert not speed.run(WORKLOADS["clip"], Settings(0.001, 1, with_peers=False))


def test_without_a_c_compiler_the_other_peers_still_run():
    done = run_benchmarks("clip --scale 0.001 --repeats 1", CC="no-such-compiler")
    assert done.returncode == 0, done.stderr
    assert "skipped C by hand: needs a C compiler" in done.stdout
    assert "x a loop of lstsq" in done.stdout


@pytest.mark.usefixtures("brief_turns")
def test_every_cliff_is_measured():
    names = [target.name for target in cliffs.run(Settings(0.001, 1, with_peers=True))]
    rows = ["surface", "surface, memory", "gcv", "bounds", "ridge"]
    assert names == [f"cliff, {row}" for row in rows]


def test_kernels_reports_the_worst_choice_and_the_longest_wait():
    refused, ignored, late = (Shape(terms=terms) for terms in (2, 3, 4))
    measured = {
        refused: kernels.Times(default=1.1, arrays=1),
        ignored: kernels.Times(default=4, arrays=4, kernel=2, first=2.1),
        late: kernels.Times(default=1, arrays=3, kernel=1, first=1.5),
    }
    choice, wait = kernels.targets(measured)
    assert (choice.met, wait.met) == (False, True)
    assert re.fullmatch(f"takes 2.00x .* at {ignored}", choice.figure)
    assert re.fullmatch(f"0.50 s .* at {late}", wait.figure)


def test_python_calls_are_counted_and_builtins_are_not():
    def inner():
        return len("")

    assert count_calls(lambda: (inner(), inner())) == 3


def test_a_small_fit_stays_within_its_limit_of_python_calls():
    done = run_benchmarks("calls")
    found = re.search(r"(\d+) Python calls \(limit", done.stdout)
    assert found, done.stderr
    assert 1 < int(found[1]) <= LIMIT
    assert done.returncode == 0


def test_traffic_is_at_least_one_reading_of_the_signals():
    done = run_benchmarks("traffic --scale 0.002")
    assert done.returncode == 0, done.stderr
    for name, signal_bytes in {"shared": 256 * 8, "gaps": 256 * 8, "spots": 25 * 4}.items():
        row = re.search(rf"^  {name} (.*)", done.stdout, re.MULTILINE)[1]
        read, written, _, launches, _ = map(float, row.split())
        assert read >= round(signal_bytes / 1000, 1)
        assert min(written, launches) > 0


@pytest.mark.only("jax-jit")
def test_a_fit_and_its_gradient_stay_within_their_limits_of_fusions(backend):
    done = run_benchmarks("compile --scale 0.001 --repeats 1")
    assert done.returncode == 0, done.stderr
    assert re.search(r"first result +jnp.* [1-9]\d* fusions", done.stdout)
    for case, most in MOST_FUSIONS.items():
        fusions = int(re.search(rf"{case} +lsq_xp.* (\d+) fusions", done.stdout)[1])
        assert 0 < fusions <= most, case


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_compare_runs_each_revision_and_fails_where_answers_differ(tmp_path):
    for folder in "lsq_xp", "benchmarks":
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("*.pyc"))
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in "init -q", "add .", "commit -q --no-gpg-sign --no-verify -m old":
        subprocess.run([*git, *command.split()], cwd=tmp_path, check=True)
    with (tmp_path / "lsq_xp/__init__.py").open("a") as source:
        source.write("_pinv = pinv\npinv = lambda a: 2 * _pinv(a)\n")

    arguments = "HEAD --only lstsq pinv --scale 0.001 --repeats 1 --slower 1e9"
    done = run_benchmarks(arguments, "benchmarks.compare", tmp_path)
    assert done.returncode == 1, done.stderr
    _, worse = done.stdout.split("Worse:")
    assert "pinv" in worse
    assert "the answers differ" in worse
    assert "lstsq" not in worse
