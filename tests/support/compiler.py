"""A program that fits while the compiler is unusable or busy, and prints what it found."""

import ctypes
import json
import multiprocessing
import sys
import threading
import time
import warnings

import numpy as np

import lsq_xp as lsq

_PR_SET_MDWE, _REFUSE_EXEC_GAIN = 65, 1


def smoother_is_right():
    """It is long enough for its sweep to be compiled."""
    x = np.arange(20_000.0)
    y = np.where(x % 7 == np.c_[[1, 2]], np.nan, 3 + x)
    fit = lsq.fit(x, y, lsq.BSpline(x, degree=1), penalty=lsq.Roughness(1.0))
    return bool(np.allclose(fit.coef, 3 + x))


def look_around():
    x = np.linspace(0, 1, 1000)
    given = lambda x, a: a * x, x, np.tile(2 * x, (1000, 1)), [1]
    fit, refusal = lsq.curve_fit(*given), None
    try:
        lsq.curve_fit(*given, compile=True)
    except ValueError as error:
        refusal = str(error)
    is_right = bool(np.allclose(fit.coef, 2)) and smoother_is_right()
    return {"is_right": is_right, "compiled": fit.compiled, "refusal": refusal}


def old():
    import llvmlite

    llvmlite.__version__ = "0.44.0"
    return look_around()


def unloadable():
    class Finder:
        def find_spec(self, name, *_):
            if name == "llvmlite.binding":
                raise OSError("Could not find/load shared object file")

    sys.meta_path.insert(0, Finder())
    return look_around()


def forbidden():
    if sys.platform != "linux" or ctypes.CDLL(None).prctl(_PR_SET_MDWE, _REFUSE_EXEC_GAIN, 0, 0, 0):
        return None
    return look_around()


def forked():
    import llvmlite.binding as llvm

    warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
    compiling, parse = threading.Event(), llvm.parse_assembly

    def slow_parse(text):
        llvm.parse_assembly = parse
        with llvm.ffi.lib._lock:
            compiling.set()
            time.sleep(0.3)
        return parse(text)

    llvm.parse_assembly = slow_parse
    threading.Thread(target=smoother_is_right).start()
    assert compiling.wait(60)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(look_around).get(60)


if __name__ == "__main__":
    json.dump(globals()[sys.argv[1]](), sys.stdout)
