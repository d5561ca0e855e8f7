"""The solve can be called without an estimator."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skls._data import Rows
from skls.linalg import summarize_rows
from skls.pls._algorithms import Nipals
from skls.pls._model import Settings
from skls.pls._solve import solve

from . import textbook
from .textbook import spectra


@pytest.mark.parametrize("kind", ["rows", "deflation", "summary"])
def test_the_solve_changes_no_input_and_its_result_can_be_sent(kind):
    X, Y, w = data = spectra(30, 8)
    problem = summarize_rows(X, Y, w) if kind == "summary" else Rows(X, Y, w)
    settings = Settings(Nipals(), 3, True, deflate=kind == "deflation")
    parts = pickle.loads(pickle.dumps(solve(problem, settings))).model.components
    Xs, _, Ys, _ = textbook.standardized(X, Y, w, True)
    want = textbook.nipals(Xs, Ys, 3).astype(np.float64)
    assert_allclose(parts.rotations @ parts.y_loadings.T, want, atol=1e-9)
    for given, fresh in zip(data, spectra(30, 8)):
        assert_array_equal(given, fresh)
