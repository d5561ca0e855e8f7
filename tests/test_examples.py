import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

EXAMPLES = Path(__file__).parents[1] / "examples"
PRINTED = {
    "contamination_study.py": "Coverage of 95% intervals",
    "crossed_factors.py": "99 is an unseen level",
    "forecast.py": "BIC chooses ARMA(1, 1)",
    "field_trial.py": "spatial errors: 1.",
    "gls_cross_validation.py": "spatial errors: R2 0.87",
    "grunfeld_system.py": "Standard errors are 87%",
    "many_categories.py": "RandomEffectsEncoder: R2 0.5",
    "orthodont_families.py": "M09",
    "parquet_cluster.py": "R2: 0.92",
    "tecator_calibration.py": "test error 2.",
    "tour.py": "LaplaceMixedModel: distance",
}


def test_every_example_is_run():
    assert {path.name for path in EXAMPLES.glob("*.py")} == {
        *PRINTED,
        "ode_parameters.py",
        "plots.py",
    }


@pytest.mark.xdist_group("cluster")  # two of Dask's at once would want the same port
@pytest.mark.parametrize("name", PRINTED)
def test_example_runs(name, run_script):
    arguments = ["2"] if name == "contamination_study.py" else []
    assert PRINTED[name] in run_script(EXAMPLES / name, *arguments)


def test_plots_example_saves_its_pictures(run_script, tmp_path):
    run_script(EXAMPLES / "plots.py", tmp_path)
    saved = {path.stem for path in tmp_path.glob("*.png")}
    assert saved == {"calibration", "means", "mixed", "pls", "regression"}


def test_ode_example_recovers_parameters_and_noise():
    found = runpy.run_path(str(EXAMPLES / "ode_parameters.py"))
    assert (np.abs(found["parameters"] - found["TRUE_PARAMETERS"]) < 3 * found["errors"]).all()
    assert found["errors"].max() < 0.02
    assert_allclose(found["covariance"], np.cov(found["noise"].T), rtol=0.05)
