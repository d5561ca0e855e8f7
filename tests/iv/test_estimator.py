"""Reading, refusals, batches and reports."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skls import IVRegressor, SURRegressor, WeightedLSRegressor, diagnostics
from skls.exceptions import InferenceWarning, InputWarning, RankWarning
from skls.inference import compare

from .wages import DATA, FORMULA, TWO, numbers

LISTED = {"endogenous": ["x"], "excluded": ["z1", "z2"]}
X = DATA[["z1", "age", "x", "z2"]]


def test_columns_by_name_or_position_are_the_formula():
    want = IVRegressor("y ~ age | x ~ z1 + z2", cov_type="HC1").fit(DATA)
    model = IVRegressor(**LISTED, cov_type="HC1").fit(X, DATA.y)
    assert_allclose(numbers(model), numbers(want))
    model = IVRegressor(endogenous=[2], excluded=[0, 3], cov_type="HC1")
    for values in [X.to_numpy(), sparse.csr_array(X.to_numpy())]:
        assert_allclose(model.fit(values, DATA.y).coef_, [0, *want.coef_, 0])
        assert_allclose(model.sargan_test(), want.sargan_test())


def test_absorb_and_the_dot():
    want = numbers(IVRegressor("y ~ age | firm | x ~ z1 + z2").fit(DATA))
    data = X.assign(firm=DATA.firm)
    for model in [
        IVRegressor(**LISTED, absorb=["firm"]),
        IVRegressor("~ . | x ~ z1 + z2", absorb=["firm"]),
        IVRegressor("y ~ . | firm | x ~ z1 + z2"),
    ]:
        assert_allclose(numbers(model.fit(data, DATA.y)), want)
        assert len(model.absorbed_effects_["firm"]) == 40


def test_without_endogenous_columns_it_is_least_squares():
    got, want = (kind(cov_type="HC3").fit(X, DATA.y) for kind in (IVRegressor, WeightedLSRegressor))
    assert_allclose(got.summary().table, want.summary().table)
    assert got.first_stage().empty


def test_predictions_need_no_excluded_instrument():
    for model in [IVRegressor(**LISTED), IVRegressor("y ~ age | x ~ z1 + z2")]:
        want = model.fit(X, DATA.y).predict(X)
        assert_allclose(model.predict(X[["age", "x"]]), want)
        assert_allclose(model.predict(X.assign(z1=np.nan)), want)
        assert_allclose(model.predict_interval(X[["age", "x"]]).mean(axis=1), want)


def test_a_gap_in_an_instrument_costs_its_row():
    gaps = X.assign(z2=X.z2.mask(X.index < 9))
    for model in [IVRegressor(**LISTED), IVRegressor("y ~ age | x ~ z1 + z2")]:
        with pytest.raises(ValueError, match="z2"):
            model.fit(gaps, DATA.y)
        got = numbers(model.set_params(missing="drop").fit(gaps, DATA.y))
        assert_allclose(got, numbers(model.fit(X[9:], DATA.y[9:])))


@pytest.mark.parametrize(
    "formula, name",
    [
        ("y ~ age | x ~ z1 + I(2 * age + 1) + z2", r"I\(2"),
        ("y ~ age | x ~ z1 + z2 + I(z1 - z2)", r"I\(z1"),
        ("y ~ age | x ~ z1 + age + z2", "'age'"),
        ("y ~ age | firm + year | x ~ z1 + I(firm / 7 + year) + z2", r"absorbed.*I\(firm"),
    ],
)
def test_a_spanned_instrument_is_dropped(formula, name):
    with pytest.warns(RankWarning, match=name):
        model = IVRegressor(formula).fit(DATA)
    want = IVRegressor(formula.rpartition("~")[0] + "~ z1 + z2").fit(DATA)
    assert_allclose(numbers(model), numbers(want), rtol=1e-6)


def test_dropping_comes_before_identification():
    with pytest.warns(RankWarning), pytest.raises(ValueError, match="too few.*'x'.*dropping 'f'"):
        IVRegressor("y ~ age | firm | x ~ f").fit(DATA.assign(f=DATA.firm / 7))


def test_regressors_that_are_spanned():
    with pytest.warns(InferenceWarning, match="reproduce the endogenous 'x'"):
        IVRegressor("y ~ age | x ~ z1 + I(x + age)").fit(DATA)
    with pytest.warns(RankWarning, match="effects span 'f'"):
        model = IVRegressor("y ~ f | firm | x ~ z1 + z2").fit(DATA.assign(f=DATA.firm / 7))
    assert_allclose(numbers(model), numbers(IVRegressor("y ~ 1 | firm | x ~ z1 + z2").fit(DATA)))


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ x + age | z1 + age", r"that is 'y ~ age \| x ~ z1'"),
        ("y ~ age | x | z1", "second tilde"),
        ("y ~ 1 + age + [x ~ z1]", "second tilde"),
        ("y ~ age + x", "use WeightedLSRegressor"),
        ("y ~ age | x ~ z1 | firm", "come last"),
        ("y ~ age | x + x2 ~ z1", "too few instruments.*'x', 'x2'.*only 'z1'"),
        ("y ~ age + x | x ~ z1", "'x' is endogenous"),
        ("y ~ age | x ~ z1 + x", "'x' is endogenous"),
        ("y ~ age | x ~ .", "Name the endogenous"),
        ("y ~ age | x ~ 0 + z1", "Name the endogenous"),
        ("y ~ age | x ~ z1 + y", "response 'y'"),
        ("y ~ age | x ~ z1 + I(2 * y)", "reproduce its target"),
        ("y ~ age | x ~ zz", "'zz'"),
        ("y ~ age + (1 | firm) | x ~ z1", "no random effects"),
        ("cbind(y, x2) ~ age | x ~ z1", "one target"),
    ],
)
def test_refused_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        IVRegressor(formula).fit(DATA)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"endogenous": ["x"]}, "too few instruments"),
        ({"endogenous": ["x"], "excluded": ["x"]}, "in excluded and in endogenous"),
        ({**LISTED, "features": ["age"]}, "no regressor"),
        ({**LISTED, "features": ["x", "z1"]}, "in excluded and in features"),
        ({**LISTED, "formula": FORMULA}, "endogenous=.*a formula"),
        ({"solver": "lsmr"}, "solver"),
    ],
)
def test_refused_options(options, message):
    with pytest.raises(ValueError, match=message):
        IVRegressor(**options).fit(X, DATA.y)


def test_other_estimators_point_here():
    for kind in (WeightedLSRegressor, SURRegressor):
        with pytest.raises(ValueError, match="Use IVRegressor"):
            kind(FORMULA).fit(DATA)


def test_what_a_fit_cannot_test():
    model = IVRegressor("y ~ age | x + x2 ~ z1 + z3").fit(DATA)
    with pytest.raises(ValueError, match="exactly identified"):
        model.sargan_test()
    with pytest.raises(ValueError, match="one endogenous"):
        model.anderson_rubin()
    with pytest.raises(ValueError, match="no likelihood"):
        model.likelihood_ratio_test(model)
    with pytest.warns(InferenceWarning):
        model = IVRegressor(FORMULA, cov_type="cluster", cluster_column="sex").fit(DATA)
    assert np.isnan(model.sargan_test().statistic)
    with pytest.raises(ValueError, match="singular"):
        model.anderson_rubin()


def test_batches():
    data, model = DATA.astype({"sex": "category"}), IVRegressor(FORMULA, method="liml")
    with pytest.warns(InputWarning, match="not fitted yet"):
        model.partial_fit(data[:4])
    model = pickle.loads(pickle.dumps(model.partial_fit(data[4:300]))).partial_fit(data[300:])
    assert_allclose(numbers(model), numbers(IVRegressor(FORMULA, method="liml").fit(data)))
    model.forget(data[:100])
    assert_allclose(numbers(model), numbers(IVRegressor(FORMULA, method="liml").fit(data[100:])))
    assert not hasattr(IVRegressor(FORMULA, cov_type="HC1"), "partial_fit")
    assert not hasattr(IVRegressor("y ~ 1 | firm | x ~ z1"), "partial_fit")


@pytest.mark.filterwarnings("ignore:With .* clusters for")
@pytest.mark.parametrize("formula", [FORMULA, "y ~ age | firm + year | x ~ z1 + z2"])
def test_dask(formula):
    model = IVRegressor(formula, cov_type="cluster", cluster_column="firm")
    got = numbers(model.fit(dd.from_pandas(DATA, 3)))
    assert_allclose(got, numbers(model.fit(DATA)), rtol=1e-6)


def test_reports():
    fits = {name: IVRegressor(TWO, method=name).fit(DATA) for name in ("2sls", "liml")}
    summary = fits["liml"].summary()
    assert summary.details["First stage"].equals(fits["liml"].first_stage())
    assert "Sargan" in str(summary) and "likelihood" not in str(summary)
    (line,) = (line for line in str(compare(fits)).splitlines() if line.startswith("Estimator"))
    assert line.split() == ["Estimator", "2SLS", "LIML"]


def test_diagnostics_see_the_equations_residuals():
    model = IVRegressor(FORMULA).fit(DATA)
    assert_allclose(diagnostics.residuals(model, DATA).residual, DATA.y - model.predict(DATA))
    with pytest.raises(ValueError, match="with instruments"):
        diagnostics.breusch_pagan_test(model, DATA)
