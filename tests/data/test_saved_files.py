"""Tables as people type and save them are read rightly, or the fault is named."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import permutation_test_score

from skls import GLSRegressor, LinearMixedModel, PLSClassifier, WeightedLSRegressor
from skls.covariance import ARMA, StratifiedVariance

ORDER = ["low", "mid", "high"]


@pytest.fixture
def data():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(48, 2)), columns=["x", "y"])
    return frame.assign(g=np.repeat(list("abcdefgh"), 6), arm=ORDER * 16, t=np.arange(48) % 6)


def fit(formula, data, **options):
    return WeightedLSRegressor(formula=formula, **options).fit(data)


@pytest.mark.parametrize("blank", ["", " ", "\xa0\u200b"])
@pytest.mark.parametrize(
    "use",
    [
        lambda d: fit("y ~ g", d),
        lambda d: fit("y ~ factor(g)", d.astype({"g": "category"})),
        lambda d: fit("y ~ x", d, cov_type="cluster", cluster_column="g"),
        lambda d: LinearMixedModel("y ~ x + (1 | g)").fit(d),
        lambda d: LinearMixedModel("y ~ x + (1 | g:arm)").fit(d),
        lambda d: GLSRegressor(formula="y ~ x", variance=StratifiedVariance("g")).fit(d),
        lambda d: PLSClassifier(1).fit(d[["x", "y"]], d.g),
    ],
)
def test_a_blank_label_is_pointed_out(data, blank, use):
    with pytest.warns(UserWarning) as caught:
        use(data.replace({"g": {"c": blank}}))
    assert any("has the blank label" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "label", ["mid.", "mid\x1a", "\x1b[1mmid", "\u200emid", "mid_x000D_", "m\xadid"]
)
def test_labels_that_look_alike(data, label):
    data.loc[1, "arm"] = label
    with pytest.warns(UserWarning, match="count as different"):
        assert fit("y ~ arm", data).coef_.shape == (3,)


@pytest.mark.parametrize("partitions", [0, 3])
def test_arrow_backed_categories_keep_their_order(data, partitions):
    pytest.importorskip("pyarrow")
    file = io.BytesIO()
    data.assign(arm=pd.Categorical(data.arm, ORDER, ordered=True)).to_parquet(file)
    frame = pd.read_parquet(file, dtype_backend="pyarrow")
    if partitions:
        frame = pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=partitions)
    means = data.groupby("arm").y.mean()[ORDER].to_numpy()
    assert_allclose(fit("y ~ arm", frame).coef_, means[1:] - means[0])


def test_partitions_with_different_categories(data):
    dd = pytest.importorskip("dask.dataframe")

    def joined(*orders):
        parts = [data[data.arm.isin(o)].astype({"arm": pd.CategoricalDtype(o)}) for o in orders]
        return dd.from_map(lambda i: parts[i], range(len(parts)), meta=parts[0][:0])

    model = fit("y ~ arm", joined(["low", "high"], ORDER))
    assert list(model.summary().table.index[1:]) == ["arm[T.mid]", "arm[T.high]"]
    with pytest.warns(UserWarning, match="different categories"):
        fit("y ~ arm", joined(["low", "high"], ["mid", "high"]))


@pytest.mark.parametrize(
    ("cells", "advice"),
    [
        (["\u22121.5", "\u22120.5", "2"], "typographic minus"),
        (["<0.05", "0.1", ">9"], "limits"),
        (["1,5", "2", "3"], "decimal"),
        (["n.d.", "0", "1e-3"], "na_values"),
    ],
)
def test_numbers_as_text_get_a_remedy(data, cells, advice):
    with pytest.warns(UserWarning, match=rf"'x' is text, since row \d holds.*{advice}"):
        fit("y ~ x", data.assign(x=cells * 16))


def test_ranges_are_labels(data):
    assert fit("y ~ x", data.assign(x=["<18", "18-65", ">65"] * 16)).coef_.shape == (2,)


@pytest.mark.parametrize(("column", "cell"), [("x", "#DIV/0!"), ("t", "#WERT!"), ("x", "lost")])
def test_a_stray_cell_is_named(data, column, cell):
    data[column] = data[column].astype(str)
    data.loc[0, "y"], data.loc[7, column] = np.nan, cell
    words = f"'{column}'.*row 7 holds '{re.escape(cell)}'"
    with pytest.raises(ValueError, match=words):
        LinearMixedModel(f"y ~ {column} + (1 | g)", missing="drop").fit(data)
    with pytest.raises(ValueError, match=words):
        WeightedLSRegressor(missing="drop").fit(data[[column]], data.y)


@pytest.mark.parametrize("name", ["X", " x", "\ufeffx"])
def test_a_column_in_another_spelling(data, name):
    other, words = data.rename(columns={"x": name}), "differ only by letter case, spaces"
    with pytest.raises(ValueError, match=words):
        fit("y ~ x", other)
    with pytest.raises(ValueError, match=words):
        WeightedLSRegressor(features=["x"]).fit(other, data.y)
    with pytest.raises(ValueError, match=words):
        fit("y ~ x", data).predict(other)
    with pytest.raises(ValueError, match=words):
        WeightedLSRegressor().fit(data[["x"]], data.y).predict(other[[name]])


@pytest.mark.parametrize("separator", [";", "\t", "|"])
def test_a_file_read_with_the_wrong_separator(data, separator):
    lump = pd.read_csv(io.StringIO(data.to_csv(sep=separator, index=False)))
    words = re.escape(f"sep={separator!r}")
    with pytest.raises(ValueError, match=words):
        fit("y ~ x", lump)
    with pytest.raises(ValueError, match=words):
        WeightedLSRegressor().fit(lump, data.y)
    with pytest.raises(ValueError, match=words):
        fit("y ~ x", data).predict(lump)


@pytest.mark.parametrize("times", [lambda t: 2 * t, lambda t: 86400 * t + t**2])
def test_arma_on_times_in_too_fine_a_unit(data, times):
    model = GLSRegressor(formula="y ~ x", correlation=ARMA(), group_column="g", time_column="t")
    with pytest.warns(UserWarning, match="Divide the times by their step"):
        model.fit(data.assign(t=times(data.t)))


def test_a_permutation_test_is_warned_only_of_the_rows_as_given(data):
    def scores(y):
        return permutation_test_score(WeightedLSRegressor(), data[["x"]], y, n_permutations=2)[1]

    assert_allclose(scores(data.y), scores(data.y.to_numpy()))
    with pytest.warns(UserWarning, match="index labels"):
        scores(data.y[::-1])


def test_membership_in_parentheses_is_a_comparison(data):
    means = data.y.groupby(data.arm != "mid").mean()
    model = fit("y ~ (arm %in% c('low', 'high'))", data)
    assert_allclose(model.coef_, means[True] - means[False])


def test_a_spreadsheets_error_among_categories(data):
    data["t"] = data.t.astype(str).mask(data.index == 7, "#DIV/0!").astype("category")
    with pytest.raises(ValueError, match="row 7 holds '#DIV/0!'"):
        fit("y ~ t", data)
