"""The simulation's controls and counters. The real CuPy has none of these."""

import atexit
import functools
import json
import os
import threading
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

DEVICES = 2
TOTAL_BYTES = 16 * 2**30


@dataclass(frozen=True)
class Memory:
    """What a device and its pool report, in bytes. Arrays do not use it up."""

    free: int = TOTAL_BYTES
    pooled: int = 0  # held by the pool, and not in use
    used: int = 0
    limit: int = 0  # of the pool, or 0 for none
    allocator: object = None  # in place of the pool's


reported = [Memory()] * DEVICES


@dataclass
class Tally:
    """What one thread asked of the devices, by the name of the function."""

    operations: Counter = field(default_factory=Counter)  # views are free, and left out
    synchronisations: Counter = field(default_factory=Counter)
    stacked: Counter = field(default_factory=Counter)  # factorisations of several matrices
    uploads: int = 0
    bytes_read: int = 0  # from device memory
    bytes_written: int = 0
    devices: set = field(default_factory=set)  # where anything was computed or allocated


class _Thread(threading.local):
    def __init__(self):
        self.device = 0
        self.outer_devices = []
        self.tally = Tally()


thread = _Thread()


@contextmanager
def counting():
    outer, thread.tally = thread.tally, Tally()
    try:
        yield thread.tally
    finally:
        thread.tally = outer


@contextmanager
def memory(device, **sizes):
    """Make a device report that `Memory`."""
    before, reported[device.id] = reported[device.id], Memory(**sizes)
    try:
        yield
    finally:
        reported[device.id] = before


def launch(name, read, written):
    tally = thread.tally
    tally.operations[name] += 1
    tally.bytes_read += read
    tally.bytes_written += written
    tally.devices.add(thread.device)


def synchronise(name):
    thread.tally.synchronisations[name] += 1


_RECORD_FOLDER = os.environ.get("CUPY_SIM_RECORD")
_calls = set()


def recorded(name, function):
    """Note how `cupy.<name>` is called, if CUPY_SIM_RECORD names a folder for the notes."""
    if not _RECORD_FOLDER:
        return function

    @functools.wraps(function)
    def call(*args, **kwargs):
        _calls.add((name, len(args), tuple(sorted(kwargs))))
        return function(*args, **kwargs)

    return call


def record_methods(prefix, cls):
    for name, member in list(vars(cls).items()):
        if callable(member) and not name.startswith("_"):
            setattr(cls, name, recorded(f"{prefix}.{name}", member))


@atexit.register
def _save_calls():
    if _calls:
        Path(_RECORD_FOLDER, f"{os.getpid()}.json").write_text(json.dumps(sorted(_calls)))
