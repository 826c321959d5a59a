"""Every workload, by name. To add one, describe it with a `Workload` and list it here."""

from benchmarks.workloads.batched_fits import GAPS, OWN_X, SEASONS
from benchmarks.workloads.linalg import LSTSQ, PINV
from benchmarks.workloads.shared_fits import ONE, SHARED

WORKLOADS = {
    workload.name: workload for workload in (SHARED, GAPS, SEASONS, OWN_X, LSTSQ, PINV, ONE)
}
BATCHED = [workload for workload in WORKLOADS.values() if workload.signals > 1]
