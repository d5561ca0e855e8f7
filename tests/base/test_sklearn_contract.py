import warnings

import pytest
from sklearn.base import clone
from sklearn.exceptions import SkipTestWarning
from sklearn.utils import estimator_checks

import skls

SOLVERS = ["auto", "cholesky", "gram-schmidt", "gentleman", "householder", "svd"]
ESTIMATORS = [
    *(skls.WeightedLSRegressor(solver=solver) for solver in SOLVERS),
    *(skls.GLSRegressor(solver=solver) for solver in ["auto", "cholesky", "paige"]),
    *(skls.SURRegressor(solver=solver) for solver in ["auto", "cholesky", "qr", "gqr"]),
    skls.LaplaceMixedModel(),
    skls.LaplaceMixedModel(family="normal"),
    # On 15 rows of 4 columns, the likelihood has no maximum if df may fall to a half.
    skls.LaplaceMixedModel(family="t", df=4, solver="ecme"),
    skls.LinearMixedModel(),
    skls.WeightedLSRegressor(formula="."),
    skls.WeightedLSRegressor(missing="drop"),
    skls.GLSRegressor(formula=".", missing="drop"),
    skls.LinearMixedModel(".", missing="drop"),
    skls.WeightedLSRegressor(cov_type="HC3"),
    skls.WeightedLSRegressor(cov_type="HAC"),
    skls.GLSRegressor(correlation=skls.covariance.AR1(0.3)),
    skls.SURRegressor(cov_type="HAC"),
    skls.IVRegressor(),
    skls.NIPALSPLS(),
    skls.NIPALSPLS(solver="nipals"),
    skls.NIPALSPLS(missing="use"),
    skls.SIMPLSPLS(),
    skls.PLSCV(),
    skls.PLSClassifier(),
]
# check_estimator leaves these out.
FURTHER_CHECKS = [
    "check_dataframe_column_names_consistency",
    "check_get_feature_names_out_error",
    "check_global_output_transform_pandas",
    "check_inplace_ensure_writeable",
    "check_param_validation",
    "check_set_output_transform",
    "check_set_output_transform_pandas",
    "check_set_output_transform_polars",
    "check_transformer_get_feature_names_out",
    "check_transformer_get_feature_names_out_pandas",
]
every = pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
# The checks use rank-deficient data, and mix named with unnamed columns, on purpose.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The design is rank deficient",
    "ignore:A row has leverage one",
    "ignore:cov_type=.* has no effect with alpha",
    "ignore:The data support only",
    "ignore:No number of components",
    "ignore:solver='cholesky' is not safe",
    "ignore:X (has|does not have valid) feature names",
)


@every
def test_check_estimator(estimator):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SkipTestWarning)
        results = estimator_checks.check_estimator(estimator)
    assert sum(result["status"] == "passed" for result in results) > 45
    tags = estimator.__sklearn_tags__()
    assert not (tags.regressor_tags or tags.classifier_tags).poor_score


@every
@pytest.mark.parametrize("check", FURTHER_CHECKS)
def test_further_checks(estimator, check):
    if check == "check_dataframe_column_names_consistency" and getattr(estimator, "formula", None):
        pytest.skip("A formula finds its columns in any order.")
    getattr(estimator_checks, check)(type(estimator).__name__, clone(estimator))
