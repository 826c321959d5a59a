"""The hardware and software that a run's figures depend on."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path

from threadpoolctl import threadpool_info

from benchmarks.records import Workload

DISTRIBUTIONS = (
    "numpy",
    "array-api-compat",
    "scipy",
    "statsmodels",
    "jax",
    "lineax",
    "optimistix",
    "astropy",
    "nifty-ls",
    "nrt",
    "vam.whittaker",
    "whitsmooth-rust",
    "numba",
    "llvmlite",
    "torch",
    "xarray",
)


def installed_version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def is_installed(requirement: str) -> bool:
    """Whether a requirement of the form "name" or "name>=1.2" is met."""
    name, _, oldest = requirement.partition(">=")
    version = installed_version(name)
    return version is not None and _numbers(version) >= _numbers(oldest)


def why_not(workload: Workload) -> str | None:
    """The reason why a workload cannot run here, if there is one."""
    if not is_installed(workload.library.name):
        return f"needs {workload.library.name}"
    if workload.needs_data and "LSQ_XP_DATA" not in os.environ:
        return "LSQ_XP_DATA does not name the folder of reference data"
    return None


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe() -> str:
    versions = [f"{name} {found}" for name in DISTRIBUTIONS if (found := installed_version(name))]
    blas = [
        f"{pool['internal_api']} {pool['version']}, "
        f"{pool.get('architecture', 'unknown')} kernel, {pool['num_threads']} threads"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    return (
        f"Python {platform.python_version()}, {', '.join(versions)}\n"
        f"CPU: {_processor()}, {cores()} cores, {platform.system()}\n"
        f"BLAS: {'; '.join(blas) or 'unknown'}"
    )


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.+)", cpuinfo.read_text())
    return model[1] if model else platform.processor() or platform.machine()
