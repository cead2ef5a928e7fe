"""When the memory and the threads of factorisations end. Each case has a process of its own."""

import platform
import subprocess
import sys

import pytest

SWEEP = """
import os, threading
import numpy as np, scipy.sparse
from rbfx._sparse.cache import ReleasingCache
from rbfx._sparse.multifrontal import MultifrontalLU

def resident():
    return int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE")

side = 60
bound = 2**26
workers = 5
weights = [-1.0] * 4 + [9.0] + [-1.0] * 4
line = scipy.sparse.diags_array(weights, offsets=range(-4, 5), shape=(side, side))
matrix = scipy.sparse.csc_array(scipy.sparse.kronsum(line, line))
points = np.indices((side, side)).reshape(2, -1).T * 1.0
cache = ReleasingCache(entries=256, nbytes=bound)
count = bound // MultifrontalLU(matrix, points).nbytes
start = resident()
lock = threading.Lock()
finished = threading.Barrier(workers)
pinned = []

def fill(worker):  # Like XLA's threads, these live on, and each has its own arena.
    with lock:
        for k in range(count):
            cache.get((worker, k), lambda: MultifrontalLU(matrix, points))
            pinned.append(np.ones(4000))  # As a sweep's results do, this outlives the factors.
    finished.wait()

threads = [threading.Thread(target=fill, args=(k,)) for k in range(workers)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
# The cache's bound, its slack of the same size, and some room for working arrays.
assert resident() - start < 2.6 * bound, (resident() - start) >> 20
"""

LATE_THREAD = """
import threading
import jax, lineax, numpy as np, rbfx
jax.config.update("jax_enable_x64", True)

def solve(count, method):
    ring = (np.arange(count)[:, None] + [0, -1, 1]) % count
    matrix = rbfx.SparseOperator(ring, np.tile([2.1, -1, -1], (count, 1)), count)
    return lineax.linear_solve(matrix, np.ones(count), rbfx.SparseSolver(method)).value.mean()

def late():
    threading.main_thread().join()
    # Factors that the main thread had made, new ones, and the first multigrid hierarchy.
    for count, method in (500, "direct"), (600, "direct"), (700, "multigrid"):
        print(f"{solve(count, method):.9f}")

solve(500, "direct")
threading.Thread(target=late).start()
"""


def run(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=250)
    assert done.returncode == 0, done.stderr[-3000:]
    return done


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="concerns glibc's arenas")
def test_dropped_factorisations_leave_the_process_whichever_thread_made_them():
    run(SWEEP)


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one_solves_and_exits_cleanly():
    done = run(LATE_THREAD)
    assert done.stdout.split() == ["10.000000000"] * 3, done.stderr[-3000:]
    assert "Traceback" not in done.stderr and "Exception" not in done.stderr
