import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from skls._runtime import _blas_limit, map_threads, serial_blas


def test_pool_obeys_and_restores_the_blas_limit():
    def limits():
        return [info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"]

    with threadpool_limits(1):
        assert set(map_threads(lambda _: threading.get_ident(), range(9))) == {
            threading.get_ident()
        }
    with threadpool_limits(2):
        inside = map_threads(lambda _: map_threads(lambda _: max(limits()), [0, 1]), range(4))
        assert inside == [[1, 1]] * 4
        assert set(limits()) == {2}


def blas_limits():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}


def test_overlapping_holds_restore_the_limit():
    entered, leave = threading.Event(), threading.Event()

    def hold():
        with serial_blas():
            entered.set()
            leave.wait(30)

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        with serial_blas():
            other = pool.submit(hold)
            entered.wait(30)
        leave.set()
        other.result()
        assert blas_limits() == {2}


def test_any_thread_can_set_limits_after_any_other_held_blas():
    def hold():
        with serial_blas():
            pass

    def limited():
        with threadpool_limits(3):
            return blas_limits()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(hold).result()
        assert limited() == {3}
        hold()
        assert pool.submit(limited).result() == {3}


FORKS = """
import os, warnings
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from skls._runtime import _blas_limit

def limits():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}

def fork():
    child = os.fork()
    if child == 0:
        before = limits()
        with _blas_limit.borrowed_threads() as count:
            inside = limits()
        print(before, count, inside, limits(), flush=True)
        os._exit(0)
    os.waitpid(child, 0)

warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
with threadpool_limits(2), _blas_limit.borrowed_threads(), ThreadPoolExecutor(1) as pool:
    pool.submit(fork).result()
    fork()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_during_a_hold_gets_its_threads_back(run_script, tmp_path):
    """In a new process, as this one has the threads and fork handlers of all other tests."""
    (tmp_path / "forks.py").write_text(FORKS)
    assert run_script(tmp_path / "forks.py").splitlines() == ["{2} 2 {1} {2}"] * 2


@pytest.mark.parametrize(
    "variables, expected",
    [({}, 6), ({"OMP_NUM_THREADS": "4,2"}, 4), ({"VECLIB_MAXIMUM_THREADS": "1"}, 1)],
)
def test_without_a_known_blas_the_cores_are_used(monkeypatch, variables, expected):
    nothing = ThreadpoolController().select(user_api="none")
    monkeypatch.setattr(_blas_limit, "_controller", lambda user_api: nothing)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(6)), raising=False)
    for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        monkeypatch.setenv(name, variables.get(name, ""))
    with _blas_limit.borrowed_threads() as count:
        assert count == expected
