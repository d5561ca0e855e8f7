"""Labels as times, and many patterns of missed visits."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from skls import GLSRegressor, LinearMixedModel
from skls._data import Table
from skls.covariance import AR1, ExpVariance, StratifiedVariance, Unstructured
from skls.diagnostics import durbin_watson_test

VISITS = ["start", "second", "skipped", "late", "end"]


def trial(n_subjects):
    rng = np.random.default_rng(0)
    subject, time = np.repeat(np.arange(n_subjects), 4), np.tile([0, 1, 3, 4], n_subjects)
    data = pd.DataFrame({"subject": subject, "time": time, "x": rng.normal(size=len(time))})
    data["visit"] = pd.Categorical.from_codes(time, VISITS, ordered=True)
    noise = rng.normal(size=(n_subjects, 4)).cumsum(axis=1).ravel()
    return data.assign(y=data.x + noise, arm=subject % 2).sample(frac=0.8, random_state=0)


DATA = trial(40)
X = DATA[["x", "subject", "visit"]]
ARROW = pa.Table.from_pandas(X, preserve_index=False)
FORMS = {
    "pandas": X,
    "polars": pl.from_pandas(X.astype({"visit": str})).cast({"visit": pl.Enum(VISITS)}),
    "arrow": ARROW,
    "pandas of arrow": ARROW.to_pandas(types_mapper=pd.ArrowDtype),
}


def model(correlation, time="visit", kind=GLSRegressor, **options):
    return kind(correlation=correlation, group_column="subject", time_column=time, **options)


@pytest.mark.parametrize("kind", [GLSRegressor, LinearMixedModel])
@pytest.mark.parametrize("form", FORMS)
def test_ordered_labels_count_their_categories(form, kind):
    fitted = model(AR1(), kind=kind).fit(FORMS[form], DATA.y.to_numpy())
    numbers = model(AR1(), "time", kind, features=["x"]).fit(DATA, DATA.y)
    assert_allclose(fitted.loglik_, numbers.loglik_)
    assert_allclose(fitted.predict(FORMS[form]), numbers.predict(DATA))


def test_new_rows_find_their_labels_in_the_fitted_order():
    fitted = pickle.loads(pickle.dumps(model(AR1()).fit(X, DATA.y)))
    text = X.astype({"visit": str})
    tests = [durbin_watson_test(fitted, rows, DATA.y).statistic for rows in (X, text)]
    assert tests[0] == tests[1]
    labels = pd.Categorical(["after", "before", "late"], ["before", *VISITS, "after"], ordered=True)
    assert fitted._roles_.times(Table(X.head(3).assign(visit=labels)))[0].tolist() == [5, -1, 3]
    with pytest.raises(ValueError, match="new label 'after'"):
        durbin_watson_test(fitted, text.replace("end", "after"), DATA.y)


def test_labels_without_an_order_need_a_structure_without_one():
    text = X.astype({"visit": str})
    fitted = model(Unstructured()).fit(text, DATA.y)
    numbers = model(Unstructured(), "time", features=["x"]).fit(DATA, DATA.y)
    found = fitted.covariance_table().loc["Unstructured: rho[late, second]"]
    assert_allclose(found, numbers.covariance_table().loc["Unstructured: rho[1, 3]"], atol=1e-5)
    with pytest.raises(ValueError, match="no order"):
        model(AR1()).fit(text, DATA.y)


class GroupByGroup(Unstructured):
    """A subclass takes the general way, with a dense block for each pattern and all rows."""


class OfSize(ExpVariance):
    def log_sd(self, values):
        return super().log_sd(np.abs(values))


@pytest.mark.parametrize(
    "variance",
    [
        None,
        StratifiedVariance("visit"),
        ExpVariance("time"),
        StratifiedVariance("arm"),
        ExpVariance("time") * ExpVariance("x", 0.2),
        ExpVariance("time") * OfSize("x"),
    ],
    ids=repr,
)
def test_patterns_at_once_give_the_general_fit(variance):
    data = trial(300)  # enough for the common patterns to be reduced
    options = {"formula": "y ~ x + arm * time", "variance": variance, "df_method": "kenward-roger"}
    quick, general = (model(c, **options).fit(data) for c in (Unstructured(), GroupByGroup()))
    assert_allclose(quick.loglik_, general.loglik_, atol=1e-8)
    assert_allclose(quick.summary().table, general.summary().table, rtol=1e-4, atol=1e-5)
    assert_allclose(quick.covariance_table(), general.covariance_table(), rtol=1e-4)


@pytest.mark.parametrize("column", ["time", "arm"])
def test_weights_by_visit_or_otherwise_give_the_general_fit(column):
    data = trial(300)
    quick, general = (
        model(c, formula="y ~ x").fit(data, sample_weight=1 + data[column])
        for c in (Unstructured(), GroupByGroup())
    )
    assert_allclose(quick.loglik_, general.loglik_, atol=1e-8)
    assert_allclose(quick.covariance_table(), general.covariance_table(), rtol=1e-4)
