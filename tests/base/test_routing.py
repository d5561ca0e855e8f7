"""With metadata routing on, `groups` reaches the splitter, and a model only if it can use it."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skls
from skls import covariance as cov

from .frames import model_of, panel

DATA, FOLDS = panel(), GroupKFold(3)
WITHOUT_USE = {
    "wls": model_of("wls", cov_type="CR2", cluster_column="g"),
    "sur": skls.SURRegressor({"y": "y ~ x + f"}),
    "gls": model_of("gls"),
    "variance": model_of("gls", variance=cov.PowerVariance("v")),
    "group_column": model_of("ar1"),
    "linear": model_of("linear"),
    "mixed, group_column": skls.LinearMixedModel("y ~ x", group_column="g"),
    "laplace": model_of("laplace"),
    "crossed": model_of("linear", "y ~ x + (1 | f)"),
}
WITH_USE = {
    "correlation": model_of("gls", correlation=cov.Exchangeable()),
    "cluster": model_of("gls", cov_type="cluster"),
    "CR2": model_of("gls", cov_type="CR2"),
    "mixed": skls.LinearMixedModel("y ~ x"),
    "a bar as or": skls.LinearMixedModel("y ~ I((x > 0) | (o > 0))"),
}


@pytest.fixture(autouse=True)
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def routed_predictions(model):
    return cross_val_predict(model, DATA, DATA.y, cv=FOLDS, params={"groups": DATA.g}).ravel()


@pytest.mark.parametrize("in_pipeline", [False, True])
@pytest.mark.parametrize("name", WITHOUT_USE)
def test_groups_go_to_the_splitter_alone(name, in_pipeline):
    model, predicted, scores = WITHOUT_USE[name], np.empty(len(DATA)), []
    for train, test in FOLDS.split(DATA, groups=DATA.g):
        predicted[test] = clone(model).fit(DATA.iloc[train]).predict(DATA.iloc[test]).ravel()
        scores.append(r2_score(DATA.y.iloc[test], predicted[test]))
    if in_pipeline:
        model = make_pipeline(FunctionTransformer(), model)
    search = GridSearchCV(model, {}, cv=FOLDS).fit(DATA, DATA.y, groups=DATA.g)
    assert_allclose(search.best_score_, np.mean(scores))
    assert_allclose(routed_predictions(model), predicted)


def test_an_earlier_step_leaves_groups_too():
    pipeline = make_pipeline(model_of("linear"), skls.WeightedLSRegressor(features=[0]))
    with sklearn.config_context(enable_metadata_routing=False):
        expected = cross_val_predict(pipeline, DATA, DATA.y, cv=FOLDS, groups=DATA.g)
    assert_allclose(routed_predictions(pipeline), expected)


@pytest.mark.parametrize("name", WITH_USE)
def test_a_model_that_can_use_groups_must_say_whether_it_wants_them(name):
    with pytest.raises(UnsetMetadataPassedError):
        routed_predictions(WITH_USE[name])


def test_a_request_wins():
    with pytest.warns(UserWarning, match="groups has no effect"):
        routed_predictions(model_of("gls").set_fit_request(groups=True))
    with pytest.raises(ValueError, match="a formula that names the groups"):
        routed_predictions(model_of("linear").set_fit_request(groups=True))


def test_another_request_leaves_the_default():
    plain, weighted = model_of("linear"), model_of("linear").set_fit_request(sample_weight=True)
    searches = [GridSearchCV(model, {}, cv=FOLDS) for model in (plain, weighted)]
    assert_allclose(*(search.fit(DATA, groups=DATA.g).best_score_ for search in searches))


def test_the_default_follows_the_parameters():
    model = model_of("gls").set_fit_request(sample_weight=True)
    routed_predictions(model)
    with pytest.raises(UnsetMetadataPassedError):
        routed_predictions(model.set_params(correlation=cov.Exchangeable()))


def test_a_faulty_formula_is_left_to_fit():
    model = skls.LinearMixedModel("y ~ body mass + (1 | g)")
    data = DATA.rename(columns={"x": "body mass"})
    with pytest.raises(ValueError, match="`body mass`"):
        cross_val_predict(model, data, data.y, cv=FOLDS, params={"groups": data.g})
