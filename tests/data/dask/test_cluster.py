"""On a real cluster of worker processes."""

import os
import threading
import time

import dask.dataframe as dd
import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.model_selection import GridSearchCV

from skls import WeightedLSRegressor
from skls._runtime import map_threads

from .cases import CASES, COLUMNS, arguments, assert_same_fit, table

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.mark.parametrize("case", CASES)
def test_fit_and_predict_equal_those_in_memory(client, case):
    data = table()
    local, spread = arguments(case, data), arguments(case, dd.from_pandas(data, npartitions=7))
    expected, found = (clone(CASES[case][0]).fit(**given) for given in (local, spread))
    assert_same_fit(found, expected)
    lazy = found.predict(spread["X"], **{k: v for k, v in spread.items() if k == "groups"})
    wanted = found.predict(local["X"], **{k: v for k, v in local.items() if k == "groups"})
    assert_allclose(lazy.compute(), wanted, rtol=1e-12)


@pytest.mark.parametrize("case", ["wls-robust", "mixed"])
def test_a_worker_may_die_during_the_fit(client, case, tmp_path):
    data, marker = table(), tmp_path / "stopped"

    def stop_once(part, partition_info=None):
        if partition_info["number"] == 5 and not marker.exists():
            marker.write_text(str(os.getpid()))
            os._exit(1)
        return part

    spread = dd.from_pandas(data, npartitions=8)
    spread = spread.map_partitions(stop_once, meta=spread._meta)
    before = client.run(os.getpid).values()
    found = clone(CASES[case][0]).fit(**arguments(case, spread))
    assert int(marker.read_text()) in before
    assert_same_fit(found, clone(CASES[case][0]).fit(**arguments(case, data)))


def test_a_failure_on_a_worker_names_its_place_and_keeps_the_model(client):
    data = table()
    model = WeightedLSRegressor().fit(data[COLUMNS], data.y)
    before = model.coef_.copy()
    data.loc[403, "b"] = np.nan
    spread = dd.from_pandas(data, npartitions=3)
    with pytest.raises(ValueError, match="partition 2: .*NaN.* column 'b', row 3"):
        model.fit(spread[["a", "b"]], spread.y)
    assert list(model.feature_names_in_) == COLUMNS and (model.coef_ == before).all()


@pytest.mark.parametrize("backend", ["loky", "threading", "dask"])
def test_searches_agree_and_share_the_cores(client, backend):
    def threads_used():
        return len(set(map_threads(lambda _: time.sleep(0.01) or threading.get_ident(), range(8))))

    data, grid = table(), {"solver": ["auto", "gentleman"], "fit_intercept": [True, False]}
    expected = GridSearchCV(WeightedLSRegressor(), grid).fit(data[COLUMNS], data.y)
    with joblib.parallel_config(backend, n_jobs=2):
        found = clone(expected).fit(data[COLUMNS], data.y)
        counts = joblib.Parallel()(joblib.delayed(threads_used)() for _ in range(8))
    assert_allclose(*(s.cv_results_["mean_test_score"] for s in (found, expected)), rtol=1e-12)
    assert max(counts) <= max(joblib.cpu_count() // 2, 1)
