"""A program that prints BLAS's thread counts before and after two calls that overlap.

It needs a fresh process: threadpoolctl may heed only the first thread that sets a limit.
"""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

from tests.support.threads import blas_threads, start_a_paused_fit

if __name__ == "__main__":
    before = blas_threads()
    with ThreadPoolExecutor(2) as pool:
        for finish in [start_a_paused_fit(pool), start_a_paused_fit(pool)]:
            finish()
    json.dump([before, blas_threads()], sys.stdout)
