"""Each pair of options gives a model that answers every question, or an error that names both."""

import pickle
import re
from itertools import combinations

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import skls
from skls.covariance import ARMA, ExpVariance, PowerVariance, Spatial, Unstructured

from .models import table

DATA = table(3, n_groups=24).assign(y=lambda d: d.y + 30, pair=lambda d: d.t // 2)
DATA = DATA.assign(i=DATA.index, f=np.resize(["p", "q", "r"], len(DATA)))
DATA["proxy"] = DATA.a + DATA.v

# A setting is the words by which an error may name it, and the parameters that it takes.
WAYS = [("weight", {"way": "weights"}), ("Dask", {"way": "dask"}), ("missing", {"missing": "drop"})]
BATCHES = [("partial_fit", {"way": "batches"})]
CLUSTERS = [("cluster", {"cov_type": "cluster", "cluster_column": "g"})]
HAC = [("HAC", {"cov_type": "HAC", "max_lag": 2})]
STRUCTURES = [
    *[
        (f"correlation|{type(structure).__name__}", {"correlation": structure, "time_column": "t"})
        for structure in (ARMA(0, 1), Unstructured())
    ],
    ("correlation|Spatial", {"correlation": Spatial(["v"], nugget=0.2)}),
    ("variance", {"variance": PowerVariance("(fitted)")}),
    ("variance", {"variance": ExpVariance("v", by="f") * PowerVariance("v")}),
    ("cov_type|cluster", {"cov_type": "cluster"}),
    ("cov_type|CR2", {"cov_type": "CR2"}),
    ("df_method", {"df_method": "kenward-roger"}),
    ("df_method", {"df_method": "between-within"}),
]
GROUPED = {"formula": "y ~ a + f + (1 | g)"}
SETTINGS = {
    skls.WeightedLSRegressor(formula="y ~ a + f"): [
        *WAYS,
        *BATCHES,
        *CLUSTERS,
        *HAC,
        ("CR2", {"cov_type": "CR2", "cluster_column": "g"}),
        ("HAC|group_column", {"cov_type": "HAC", "group_column": "g", "time_column": "t"}),
        ("driscoll-kraay", {"cov_type": "driscoll-kraay", "time_column": "t"}),
        ("weight_kind|frequency", {"weight_kind": "frequency"}),
        ("refine", {"refine": True}),
    ],
    skls.GLSRegressor(formula="y ~ a + f", group_column="g"): [
        *WAYS,
        *BATCHES,
        *STRUCTURES,
        ("method", {"method": "ml"}),
        ("solver", {"solver": "paige"}),
        ("prediction", {"prediction": "conditional"}),
    ],
    skls.SURRegressor({"y": "y ~ a + f", "z": "z ~ b + c"}): [
        *WAYS,
        *BATCHES,
        *CLUSTERS,
        *HAC,
        ("instruments", {"instruments": ["proxy", "f", "b", "c", "v"]}),
        ("missing", {"missing": "use"}),
        ("ar_order", {"ar_order": 1}),
        ("method", {"method": "iterated"}),
        ("solver", {"solver": "gqr"}),
        ("restrictions", {"restrictions": "y.a = z.b"}),
    ],
    skls.LinearMixedModel(**GROUPED): [
        *WAYS,
        *STRUCTURES,
        ("crossed|factors", {"formula": "y ~ a + (1 | g) + (1 | t)"}),
        ("nested|factors", {"formula": "y ~ a + (1 | g/pair)"}),
        ("method", {"method": "ml"}),
    ],
    skls.LaplaceMixedModel(family="t", **GROUPED): [
        *WAYS,
        *STRUCTURES[:6],
        ("crossed|factors", {"formula": "y ~ a + (1 | g) + (1 | t)"}),
        ("nested|factors", {"formula": "y ~ a + (1 | g/pair)"}),
        ("tails", {"tails": "rows"}),
        ("tails", {"tails": "groups"}),
        ("family", {"family": "laplace"}),
        ("family", {"family": "laplace-effects"}),
    ],
}
CASES = [
    pytest.param(model, first, second, id=f"{type(model).__name__}-{first[1] | second[1]}"[:140])
    for model, settings in SETTINGS.items()
    for first, second in combinations(settings, 2)
    if not first[1].keys() & second[1].keys()
]


def fit(model, way=None, **parameters):
    model, data = type(model)(**model.get_params(deep=False) | parameters), DATA
    if model.missing == "drop":
        data = DATA.assign(a=DATA.a.mask(DATA.index == len(DATA) - 1))
    if way == "batches":
        return model.partial_fit(data[:60]).partial_fit(data[60:])
    if way == "dask":
        return model.fit(dd.from_pandas(data, npartitions=2))
    return model.fit(data, sample_weight=np.ceil(data.w) if way == "weights" else None)


def refusal(model, options):
    """The message, or None after checking what the fit gives."""
    try:
        fitted = fit(model, **options)
    except ValueError as error:
        return str(error)
    report = fitted.summary()
    assert np.isfinite(report.table).all(axis=None) and "Std. error" in str(report)
    assert np.isfinite(fitted.anova()).all(axis=None)
    intervals = fitted.predict_interval(DATA[:7])
    assert np.isfinite(intervals).all()
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict_interval(DATA[:7]), intervals)
    return None


@pytest.mark.filterwarnings("ignore::UserWarning")  # these data are too few for some models
@pytest.mark.parametrize(("model", "first", "second"), CASES)
def test_a_pair_fits_or_is_named(model, first, second):
    message = refusal(model, first[1] | second[1])
    unnamed = [s for s in (first, second) if message and not re.search(s[0], message)]
    if unnamed:  # then the other one must be refused on its own too
        assert len(unnamed) == 1, message
        assert refusal(model, (second if unnamed[0] is first else first)[1]), message
