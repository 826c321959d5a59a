"""The FFT of 2²² complex values, as rows of several lengths: times should grow as log n."""

import numpy as np

import lsq_xp as lsq
from benchmarks.records import Answer, Array, Contender, Problem, Role, Workload

VALUES = 2**22


def _problem(signals: int, points: int) -> Problem:
    pairs = np.random.default_rng(6).standard_normal((signals, 2 * points))
    return Problem({"x": pairs.view(complex)})


def _scipy_fft(x: Array) -> Answer:
    import scipy.fft

    return {"spectrum": scipy.fft.fft(x, workers=-1)}


def _of_length(name: str, length: int, floor: float | None) -> Workload:
    return Workload(
        name=name,
        description="complex rows",
        signals=VALUES // length,
        points=length,
        make_problem=_problem,
        ours=lambda x: {"spectrum": lsq.fft.fft(x)},
        rivals=(
            Contender("numpy.fft", lambda x: {"spectrum": np.fft.fft(x)}),
            Contender(
                "scipy.fft on every core", _scipy_fft, role=Role.CONTEXT, requires=("scipy",)
            ),
            Contender(
                "lsq_xp, radix=2",
                lambda x: {"spectrum": lsq.fft.fft(x, radix=2)},
                role=Role.CONTEXT,
            ),
        ),
        floor=floor,
        aim=1,
        scaling_checks=False,
    )


TRANSFORMS = (
    _of_length("fft", 256, 0.5),
    _of_length("fft-1024", 1024, 0.5),
    _of_length("fft-64", 64, None),
    _of_length("fft-1000", 1000, None),
    _of_length("fft-long", 2**20, None),
)
