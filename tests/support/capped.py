"""A program that evaluates calls with little memory and time, and prints how each one ended.

Its arguments are Python expressions. A call that wrongly sets to work thus harms nothing else.
"""

import json
import resource
import signal
import sys
import time

import numpy as np

import lsq_xp as lsq

ADDRESS_SPACE = 2 * 2**30
CPU_SECONDS = 1.0


def view(*shape, dtype=float):
    """An array of any size that takes no memory until it is copied."""
    return np.broadcast_to(np.ones((), dtype), shape)


def model(x, *parameters):
    return parameters[0] * x


def columns(count):
    return lambda x, *theta: [theta[0] * x] * count


def give_up(*_):
    raise TimeoutError(f"still at work after {CPU_SECONDS} s of CPU time")


def outcome_of(call, names):
    start = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    try:
        try:
            eval(call, names)
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    except Exception as error:
        ending = "refused" if isinstance(error, ValueError | TypeError) else type(error).__name__
        message = str(error)
    else:
        ending, message = "accepted", ""
    # The timer cannot break into compiled code, so a refusal may yet have come late.
    late = ending == "refused" and time.process_time() - start > CPU_SECONDS
    return "refused too late" if late else ending, message


def main(calls):
    try:
        resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))
    except (OSError, ValueError):
        return None
    signal.signal(signal.SIGPROF, give_up)
    x = np.linspace(1, 2, 8)
    names = {name: getattr(lsq, name) for name in lsq.__all__}
    names |= {"np": np, "x": x, "y": np.sin(x), "view": view, "model": model, "columns": columns}
    return {call: outcome_of(call, names) for call in calls}


if __name__ == "__main__":
    json.dump(main(sys.argv[1:]), sys.stdout)
