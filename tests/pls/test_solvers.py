import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard
from sklearn.exceptions import ConvergenceWarning

from skls import NIPALSPLS, PLSCV, SIMPLSPLS
from skls.pls._algorithms import Nipals

from ..oracles import relative_error
from . import textbook
from .textbook import spectra


@pytest.mark.parametrize("shape", [(60, 15), (20, 90)])
@pytest.mark.parametrize("kind", ["plain", "ill-conditioned", "far from zero"])
@pytest.mark.parametrize("scale", [True, False])
def test_wolds_iteration_follows_the_textbook(shape, kind, scale):
    X, Y, w = spectra(*shape, **({"decay": 0.2, "floor": 1e-9} if kind[0] == "i" else {}))
    X += 1e6 * (kind == "far from zero")
    Xs, x_sd, Ys, y_sd = textbook.standardized(X, Y, w, scale)
    want = (textbook.nipals(Xs, Ys, 8) * y_sd / x_sd[:, None]).astype(float)
    model = NIPALSPLS(8, scale=scale, solver="nipals").fit(X, Y, w)
    assert relative_error(model.coef_.T, want) < 1e-8


def test_each_step_of_wolds_iteration_is_a_step_of_the_power_method():
    X, Y, _ = spectra(60, 15)
    S = (X - X.mean(axis=0)).T @ Y
    with pytest.warns(ConvergenceWarning):
        fits = [NIPALSPLS(1, scale=False, max_iter=i, solver="nipals").fit(X, Y) for i in (1, 2)]
    first, second = (fit.x_weights_[:, 0] for fit in fits)
    step = S @ S.T @ first
    assert_allclose(second * np.sign(second @ step), step / np.linalg.norm(step))
    assert [fit.n_iter_ for fit in fits] == [1, 2]


@pytest.mark.parametrize("steps", [1, 2])
def test_each_step_of_the_kernel_solver_squares_the_matrix(steps):
    S = np.random.default_rng(0).standard_normal((6, 3))
    S /= np.abs(S).max()
    power = np.linalg.matrix_power(S.T @ S, 2**steps)
    want = S @ power[power.diagonal().argmax()] / power.trace()
    assert_allclose(Nipals(max_iter=steps).dominant(S).vector, want)


def test_wolds_iteration_finds_the_dominant_direction_of_an_orthogonal_design():
    X = hadamard(8)[:, 1:4].astype(float)
    model = NIPALSPLS(1, scale=False, solver="nipals").fit(X, X[:, [0, 1, 1]] * [1.2, 1, 1])
    assert_allclose(model.x_weights_[:, 0], [0, 1, 0], atol=1e-10)


@pytest.mark.parametrize("n_targets", [1, 3])
def test_wolds_iteration_reaches_least_squares_and_stops_at_the_rank(n_targets):
    rng = np.random.default_rng(0)
    X, Y = rng.standard_normal((500, 25)), rng.standard_normal((500, n_targets))
    X = np.c_[X, X[:, 0] + X[:, 1]]
    with pytest.warns(UserWarning, match="only 25 of the 26"):
        model = NIPALSPLS(26, scale=False, solver="nipals", max_iter=5000).fit(X, Y)
    assert_allclose(model.coef_.T, np.linalg.pinv(X - X.mean(axis=0), 1e-10) @ Y, atol=1e-10)
    assert_allclose(model.inverse_transform(model.transform(X)), X, atol=1e-10)


@pytest.mark.filterwarnings("ignore:The cross-validated error still falls")
def test_solver_says_what_ran():
    X, Y, _ = spectra(30, 5)
    models = [NIPALSPLS(), NIPALSPLS(missing="use"), NIPALSPLS(solver="nipals"), SIMPLSPLS()]
    models += [PLSCV(2), PLSCV(2, algorithm="nipals")]
    expected = ["kernel", "kernel", "nipals", "simpls", "simpls", "kernel"]
    assert [model.fit(X, Y).solver_ for model in models] == expected
    X[0, 0] = np.nan
    assert NIPALSPLS(missing="use").fit(X, Y).solver_ == "nipals"


def test_pairs_that_cannot_work_are_refused():
    X, Y, _ = spectra(30, 5)
    with pytest.raises(ValueError, match="solver='nipals' cannot be used with partial_fit"):
        NIPALSPLS(solver="nipals").partial_fit(X, Y)
    with pytest.raises(ValueError, match="solver='kernel' cannot be used with NaN in X"):
        NIPALSPLS(solver="kernel", missing="use").fit(np.where(X > 2, np.nan, X), Y)
    da = pytest.importorskip("dask.array")
    with pytest.raises(ValueError, match="solver='nipals' cannot be used with Dask"):
        NIPALSPLS(solver="nipals").fit(da.from_array(X), da.from_array(Y))


def test_errors_about_nan_in_x_name_the_remedy():
    X, Y, _ = spectra(30, 5)
    holes = np.where(X > 2, np.nan, X)
    for fit in (NIPALSPLS().fit, NIPALSPLS(solver="nipals").fit, NIPALSPLS().partial_fit):
        with pytest.raises(ValueError, match='X contains NaN.*missing="use"'):
            fit(holes, Y)
        with pytest.raises(ValueError, match="y contains NaN(?!.*missing=)"):
            fit(X, holes)
    with pytest.raises(ValueError, match='missing="use"'):
        NIPALSPLS().fit(X, Y).predict(holes)
