import importlib

import pytest


@pytest.fixture
def xr():
    importlib.import_module("lsq_xp.xarray")
    return importlib.import_module("xarray")


@pytest.fixture
def no_computing():
    """A context in which computing any Dask array fails the test."""
    import dask

    return lambda: dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed early"))
