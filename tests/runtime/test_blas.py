"""BLAS has one thread while any of ours works, and afterwards as many as before."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401  It brings a second BLAS.
from threadpoolctl import threadpool_info, threadpool_limits

from r2rils_dist._runtime import blas
from r2rils_dist._runtime.blas import one_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def threads():
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        yield [lambda *call, pool=pool: pool.submit(*call).result() for pool in (first, second)]


@pytest.fixture
def three_blas_threads():
    with threadpool_limits(3):
        if blas_threads() != {3}:
            pytest.skip("this BLAS cannot be controlled")
        yield


def test_the_limit_is_lifted_though_another_thread_leaves_last(three_blas_threads, threads):
    limits = one_blas_thread(), one_blas_thread()
    for on_thread, limit in zip(threads, limits, strict=True):
        on_thread(limit.__enter__)
    threads[0](limits[0].__exit__, None, None, None)
    assert threads[1](blas_threads) == {1}, "also under the limit that the user's own thread has set"
    threads[1](limits[1].__exit__, None, None, None)
    assert blas_threads() == {3}


def test_a_limit_that_the_user_lifts_meanwhile_stays_lifted(three_blas_threads):
    own = threadpool_limits(2)
    with one_blas_thread():
        own.restore_original_limits()
        with one_blas_thread():
            assert blas_threads() == {1}
    assert blas_threads() == {3}


class LimitedForEachThread(threading.local):
    """As MKL is."""

    filepath, count = "mkl", 4

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


def test_a_library_with_a_limit_for_each_thread_is_limited_in_each(monkeypatch, threads):
    library, limit = LimitedForEachThread(), one_blas_thread()
    monkeypatch.setattr(blas, "_libraries", lambda with_scipy: [library])
    with one_blas_thread():
        threads[0](limit.__enter__)
        assert (library.count, threads[0](library.get_num_threads)) == (1, 1)
    assert (library.count, threads[0](library.get_num_threads)) == (4, 1)
    threads[0](limit.__exit__, None, None, None)
    assert threads[0](library.get_num_threads) == 4
