import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.signal import savgol_filter
from sklearn.model_selection import KFold, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skls
from skls import plot

from ..pls.textbook import spectra
from .test_displays import NAME, drawn, ticks

NM = np.arange(850, 930, 2)
X, Y, W = spectra(63, 40, n_targets=2)
X, Y = (
    pd.DataFrame(X).set_axis([f"{n}nm" for n in NM], axis=1),
    pd.DataFrame(Y, columns=["a", NAME]),
)


def pipeline(last):
    smooth = FunctionTransformer(savgol_filter, kw_args={"window_length": 5, "polyorder": 2})
    return make_pipeline(smooth, last)


@pytest.fixture(scope="module")
def model():
    with pytest.warns(skls.exceptions.InferenceWarning, match="still falls"):
        return pipeline(skls.PLSCV(6, cv=4)).fit(X, Y, plscv__sample_weight=W)


def test_predictions(model):
    def shown(estimator, **options):
        return plot.PredictionsDisplay.from_estimator(
            estimator, X, Y, target=NAME, sample_weight=W, **options
        )

    assert_allclose(drawn(shown(model))[0].T, [Y[NAME], model.predict(X)[:, 1]])
    own, count = shown(model, cv="own"), model[-1].n_components_
    refitted = shown(pipeline(skls.SIMPLSPLS(count)).fit(X, Y), cv=KFold(4))
    assert_allclose(drawn(own)[0], drawn(refitted)[0])
    assert_allclose(own.rmse, model[-1].rmsecv_[count, 1])
    assert f"RMSECV = {own.rmse:.3g}" in own.ax_.texts[0].get_text()


def test_distances_name_the_farthest_row(model):
    new = X.set_axis([NAME, *range(1, len(X))])
    new.iloc[0, 10] += 30
    display = plot.T2QDisplay.from_estimator(model, new, level=0.99)
    (dots, upright, flat), pls, smooth = drawn(display), model[-1], model[0].transform(new)
    assert_allclose(dots.T, [pls.hotelling_t2(smooth), pls.q_residuals(smooth)])
    assert (upright[0, 0], flat[0, 1]) == (
        pls.hotelling_t2_limit(0.99),
        pls.q_residuals_limit(0.99),
    )
    assert display.ax_.texts[0].get_text().replace("\\", "") == NAME


def test_distances_have_the_q_limit_that_suits_the_rows(model):
    trained, new = (model[-1].q_residuals_limit(new_rows=own) for own in (False, True))
    assert trained < new
    assert plot.T2QDisplay.from_estimator(model, X[::-2]).q_limit == trained
    assert plot.T2QDisplay.from_estimator(model, X * 1.01).q_limit == new
    assert plot.T2QDisplay.from_estimator(model, X, new_rows=True).q_limit == new


def test_coefficients_have_the_summarys_band(model):
    display = plot.PLSCoefficientsDisplay.from_estimator(model, target=1, level=0.9)
    assert_allclose(drawn(display)[0].T, [NM, model[-1].coef_[1]])
    edge = display.ax_.collections[0].get_paths()[0].vertices
    want = model[-1].summary(0.9).table.loc[(NAME, "x3"), ["ci_low", "ci_high"]]
    assert_allclose(np.unique(edge[edge[:, 0] == NM[3], 1]), want)


@pytest.mark.parametrize(
    ("names", "places", "label"),
    [
        (NM, NM, "Wavelength"),
        ([f"{n}.5" for n in NM], NM + 0.5, "Wavelength"),
        ([f"X{n}" for n in NM], NM, "Wavelength"),
        ([f"NIR.{n} nm" for n in NM], NM, "Wavelength (nm)"),
        ([f"{n} cm-1" for n in NM[::-1]], NM[::-1], "Wavenumber (cm$^{-1}$)"),
        (1e7 / NM, 1e7 / NM, "Wavenumber"),
    ],
)
def test_the_axis_shows_wavelengths(names, places, label):
    model = skls.SIMPLSPLS().fit(X.set_axis(names, axis=1), Y)
    display, order = plot.VIPDisplay.from_estimator(model), np.argsort(places)
    assert_allclose(drawn(display)[0].T, [places[order], model.vip_[order]])
    assert display.ax_.get_xlabel() == label
    assert display.ax_.xaxis_inverted() == (places[0] > places[-1])


@pytest.mark.parametrize("form", ["x{}", "x_{:03}", "gene 10{}", "10{} $", "{}"])
def test_other_names_stay_text(form):
    names = [form.format(j) for j in range(1, 9)]
    model = skls.SIMPLSPLS().fit(X.iloc[:, :8].set_axis(names, axis=1), Y)
    assert ticks(plot.LoadingsDisplay.from_estimator(model).ax_.xaxis) == names


def test_given_wavelengths_with_a_gap(model):
    display = plot.VIPDisplay.from_estimator(model, wavelengths=NM + 100 * (NM > 900))
    assert_allclose(drawn(display)[0][25:28, 0], [900, np.nan, 1002])


def test_scores_by_class_and_by_number():
    labels = np.where(Y["a"] > 0, "_high", NAME)
    model = skls.PLSClassifier().fit(X, labels)
    display = plot.ScoresDisplay.from_estimator(model, X, labels)
    assert_allclose(drawn(display)[1], model.transform(X)[labels == NAME])
    legend = [text.get_text().replace("\\", "") for text in display.ax_.get_legend().get_texts()]
    assert legend[:2] == ["_high", NAME]
    display = plot.ScoresDisplay.from_estimator(model, X, Y["a"])
    assert_allclose(display.ax_.collections[0].get_array(), Y["a"])


def test_faults_are_named_before_a_figure_opens(model):
    fixed = skls.SIMPLSPLS(3).fit(X.iloc[:, :3], Y["a"])
    with pytest.warns(skls.exceptions.InferenceWarning, match="still falls"):
        shuffled = skls.PLSCV(5, cv=ShuffleSplit(3, random_state=0)).fit(X, Y["a"])
    predictions, coefficients = plot.PredictionsDisplay, plot.PLSCoefficientsDisplay
    for call, message in [
        (lambda: predictions.from_estimator(model, X[::-1], Y[::-1], target=0, cv="own"), "order"),
        (lambda: predictions.from_estimator(model, X[:9], Y[:9], target=0, cv="own"), "9 rows"),
        (lambda: predictions.from_estimator(shuffled, X, Y["a"], cv="own"), "own folds"),
        (lambda: predictions.from_estimator(shuffled, X, Y["a"], groups=W), "groups"),
        (lambda: coefficients.from_estimator(fixed, level=0.9), "folds of a PLSCV"),
        (lambda: coefficients.from_estimator(fixed, wavelengths=NM), "wavelengths"),
        (lambda: plot.T2QDisplay.from_estimator(fixed, X.iloc[:, :3]), "Q has no limit"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert not pyplot.get_fignums()
