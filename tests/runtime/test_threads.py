import threading

from threadpoolctl import threadpool_info, threadpool_limits

from skls._runtime import map_threads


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
