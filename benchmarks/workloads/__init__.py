"""Every workload, by name. To add one, describe it with a `Workload` and list it here."""

from benchmarks.workloads.batched_fits import GAPS, OWN_X, SEASONS
from benchmarks.workloads.gradient import GRADIENT
from benchmarks.workloads.labelled import DASK
from benchmarks.workloads.linalg import LSTSQ, PINV
from benchmarks.workloads.linear_models import LINEAR_MODELS
from benchmarks.workloads.nonlinear_fits import (
    AS_ARRAY_CODE,
    BLANKS,
    OPTIONS,
    PEAKS,
    SPOTS,
    TRIPLE,
    WAVES,
)
from benchmarks.workloads.periods import PERIODS
from benchmarks.workloads.robust_fits import BISQUARE, DEGREE, HUBER, L1, REFINE
from benchmarks.workloads.shared_fits import SHARED, SMALL_FITS
from benchmarks.workloads.smoothers import SMOOTHERS
from benchmarks.workloads.transforms import TRANSFORMS

_ALL = (
    SHARED,
    GAPS,
    SEASONS,
    OWN_X,
    LSTSQ,
    PINV,
    *SMALL_FITS,
    GRADIENT,
    *TRANSFORMS,
    L1,
    HUBER,
    BISQUARE,
    DEGREE,
    REFINE,
    *LINEAR_MODELS,
    *SMOOTHERS,
    PEAKS,
    BLANKS,
    SPOTS,
    TRIPLE,
    WAVES,
    OPTIONS,
    *AS_ARRAY_CODE,
    PERIODS,
    DASK,
)
WORKLOADS = {workload.name: workload for workload in _ALL}
#: Those whose memory and growth are measured.
BATCHED = [workload for workload in _ALL if workload.scaling_checks]
