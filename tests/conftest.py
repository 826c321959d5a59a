"""The ``--backend`` option, the markers that choose among backends, and the fixtures."""

import os
import zlib
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from lsq_xp._compile import policy
from tests.support.backends import BACKENDS, UnavailableError, load

# The `backend` fixture may outlive an example, and a health check that reads the clock would fail
# on a busy machine.
settings.register_profile(
    "few",
    max_examples=5,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.register_profile("numpy", settings.get_profile("few"), max_examples=50)
settings.register_profile("long", settings.get_profile("few"), max_examples=200)

MARKERS = (
    "float64: needs double precision; skipped on a device without it",
    "eager: needs concrete arrays; deselected where calls are traced",
    "uncompiled: a grid of shapes or options; deselected where each one costs a compilation",
    "only(*names): concerns these backends alone; deselected on the others",
)


def pytest_addoption(parser):
    parser.addoption(
        "--backend",
        default="numpy",
        help=f"comma-separated backends to test, from: {', '.join(BACKENDS)} (default: numpy); "
        "name:0.25 runs a fixed quarter of the tests, and any that no other backend covers; "
        "name:0.25+ takes NumPy for such a backend, even if it is not selected",
    )


def pytest_configure(config):
    unknown = [name for name in _selected(config) if name not in BACKENDS]
    if unknown:
        raise pytest.UsageError(f"unknown --backend {unknown}; choose from {', '.join(BACKENDS)}")
    if not config.getoption("hypothesis_profile"):
        # Every backend runs the same algorithms, so the search is left to the fastest.
        settings.load_profile("numpy" if "numpy" in _selected(config) else "few")
    config.addinivalue_line("filterwarnings", "error")
    for marker in MARKERS:
        config.addinivalue_line("markers", marker)


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        metafunc.parametrize("backend", list(_selected(metafunc.config)), indirect=True)


def pytest_collection_modifyitems(config, items):
    shares = _selected(config)
    whole = [name for name, share in shares.items() if share == 1]
    whole += ["numpy"] if "+" in config.getoption("backend") else []

    def wanted(item):
        if "backend" not in item.fixturenames:
            return "numpy" in shares
        name = item.callspec.params["backend"]
        drawn = zlib.crc32(item.nodeid.encode()) < shares[name] * 2**32
        uncovered = whole and not any(_applies(item, other) for other in whole)
        return _applies(item, name) and (drawn or uncovered)

    config.hook.pytest_deselected(items=[item for item in items if not wanted(item)])
    items[:] = filter(wanted, items)


def _selected(config):
    """The share of the tests to run on each backend."""
    choices = (choice.strip().partition(":") for choice in config.getoption("backend").split(","))
    return {name: float(share.rstrip("+") or 1) for name, _, share in choices}


def _applies(item, name):
    if item.get_closest_marker("eager") and BACKENDS[name].traced:
        return False
    if item.get_closest_marker("uncompiled") and BACKENDS[name].compiles:
        return False
    names = {name, BACKENDS[name].stands_for}
    return all(names.intersection(marker.args) for marker in item.iter_markers("only"))


@pytest.fixture
def backend(request):
    """Each selected backend in turn."""
    try:
        loaded = load(request.param)
    except UnavailableError as reason:
        pytest.skip(str(reason))
    if request.node.get_closest_marker("float64") and not loaded.has_float64:
        pytest.skip("the device has no float64")
    return loaded


@pytest.fixture(autouse=True)
def no_earlier_calls():
    """Whether a call gets a kernel must not depend on the tests before it."""
    policy.SPENT.clear()
    policy.KERNELS.clear()


@pytest.fixture
def data_folder():
    """The folder of public reference data."""
    folder = os.environ.get("LSQ_XP_DATA")
    if not folder:
        pytest.skip("LSQ_XP_DATA does not name the folder of reference data")
    return Path(folder)
