import io
import json
import pickle
from dataclasses import replace

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skls
from skls._base import _persistence
from skls._runtime._records import _CLASSES

from .models import HERE, MODELS, fit, results

FILES = sorted(HERE.glob("format-*/*.pickle"))
every_file = pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parent.name}/{p.stem}")
every_model = pytest.mark.parametrize("name", MODELS)
pytestmark = pytest.mark.filterwarnings("ignore:The design is rank deficient")


def fields(value, path=""):
    """The paths of all attributes in an object, to any depth."""
    if type(value).__module__.startswith("skls"):
        path, value = f"{path}<{type(value).__name__}>", value.__getstate__()
    if isinstance(value, dict):
        return {path}.union(*(fields(item, f"{path}.{key}") for key, item in value.items()))
    if isinstance(value, list | tuple):
        return {path}.union(*(fields(item, path) for item in value))
    return {path}


def test_the_current_format_has_every_model_and_record():
    current = list(HERE.glob(f"format-{_persistence.FORMAT_VERSION}/*.pickle"))
    assert {path.stem for path in current} == set(MODELS)
    stored = b"".join(path.read_bytes() for path in current)
    assert [tag for tag in _CLASSES if tag.encode() not in stored] == []


@every_file
def test_a_stored_model_gives_its_stored_results(path):
    found = results(path.stem, pickle.loads(path.read_bytes()))
    for key, expected in json.loads(path.with_suffix(".json").read_text()).items():
        assert_allclose(found[key], expected, rtol=1e-9, atol=1e-12, err_msg=key)


@every_file
def test_a_stored_model_has_the_fields_of_a_new_fit(path):
    """If not, the format has changed and needs a migration."""
    stored, new = pickle.loads(path.read_bytes()), fit(path.stem)
    if path.parent.name in ("format-1", "format-2") and hasattr(new, "_fingerprint_"):
        new._fingerprint_ = stored._fingerprint_  # it takes the rows to make a whole one
    if path.parent.name in ("format-1", "format-2") and (plan := stored._schema_.plan):
        counted = replace(new._schema_.plan, totals=plan.totals, distinct=plan.distinct)
        new._schema_ = replace(new._schema_, plan=counted)  # and to count the columns' values
    if path.parent.name == "format-1" and hasattr(stored, "_variances_"):
        new._variances_ = None  # and to find the variances' information
        later = ("df_method", "icc", "r2_marginal", "r2_conditional", "tails")
        new._stats_ = {key: value for key, value in new._stats_.items() if key not in later}
        equations = new._estimates_.equations
        equations[:] = [replace(equation, freedom=None) for equation in equations]
    if path.parent.name == "format-1" and hasattr(new, "_folds_"):
        new._folds_ = None  # and to fit the folds
    assert fields(stored) == fields(new)


@every_file
def test_a_new_fit_would_drop_all_that_a_stored_model_has_learnt(path):
    model = pickle.loads(path.read_bytes())
    learnt = {name for name in vars(model) if name.endswith("_") and not name.startswith("__")}
    assert learnt == set(model._learned_)


@every_model
def test_pickles_name_only_public_classes(name):
    class Checking(pickle.Unpickler):
        def find_class(self, module, name):
            public = "skls", "skls.covariance", "skls.linalg", "skls.preprocessing"
            assert module in public or "numpy" in module
            return super().find_class(module, name)

    Checking(io.BytesIO(pickle.dumps(fit(name)))).load()


@every_model
def test_joblib_may_map_a_model_read_only(name, tmp_path):
    model = fit(name)
    joblib.dump(model, tmp_path / "model.joblib")
    found = results(name, joblib.load(tmp_path / "model.joblib", mmap_mode="r"))
    for key, expected in results(name, model).items():
        assert_allclose(found[key], expected, rtol=1e-12, atol=1e-14, err_msg=key)


@pytest.mark.parametrize(
    "model",
    [
        skls.WeightedLSRegressor(cov_type="HC3"),
        skls.GLSRegressor(),
        skls.SURRegressor(),
        skls.LaplaceMixedModel(family="t", df=4),
        skls.SIMPLSPLS(),
    ],
    ids=repr,
)
def test_pickles_do_not_hold_the_rows(model):
    X = np.random.default_rng(0).normal(size=(5000, 81))
    assert len(pickle.dumps(model.fit(X[:, 1:], X[:, 0]))) < X.nbytes / 5


def test_migrations_run_in_order_and_newer_formats_are_refused(monkeypatch):
    model, version = fit("wls"), _persistence.FORMAT_VERSION
    old = pickle.dumps(model)
    steps = {version: lambda coef: coef + 1, version + 1: lambda coef: coef * 2}

    def migrate(state, version):
        return state | {"coef_": steps[version](state["coef_"])}

    with monkeypatch.context() as later:
        later.setattr(_persistence, "FORMAT_VERSION", version + 2)
        later.setattr(type(model), "_migrate", staticmethod(migrate))
        assert_array_equal(pickle.loads(old).coef_, (model.coef_ + 1) * 2)
        new = pickle.dumps(model)
    with pytest.raises(ValueError, match="newer skls.*Upgrade"):
        pickle.loads(new)
