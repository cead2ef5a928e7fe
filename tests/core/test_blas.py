import threading

import numpy as np

from rbfx._runtime.blas import _libraries, _on_a_passing_thread, one_blas_thread


def threads():
    return [library["num_threads"] for library in _libraries().info()]


def test_the_limit_lasts_until_the_last_thread_leaves_and_is_then_lifted():
    entered, leave = threading.Event(), threading.Event()

    def other():
        with one_blas_thread():
            entered.set()
            leave.wait(60)

    thread, two = (
        threading.Thread(target=other),
        _on_a_passing_thread(lambda: _libraries().limit(limits=2)),
    )
    before = threads()
    with one_blas_thread():
        thread.start()
        entered.wait(60)
    during = threads()
    leave.set()
    thread.join()
    after = threads()
    _on_a_passing_thread(two.restore_original_limits)
    assert np.all(np.equal(before, 2)) and np.all(np.equal(during, 1)) and after == before
