import numpy as np
import pytest

from skls import datasets


@pytest.mark.parametrize(
    "name, shape, first",
    [
        ("castle", (550, 5), 7.594),
        ("grunfeld", (220, 4), 317.6),
        ("orthodont", (108, 3), 26.0),
        ("longley", (16, 6), 60.323),
        ("tecator", (215, 100), 60.5),
    ],
)
def test_loaders(name, shape, first):
    load = getattr(datasets, f"load_{name}")
    bunch = load()
    assert bunch.data.shape == shape and list(bunch.data) == bunch.feature_names
    assert bunch.frame[bunch.target_names].iloc[0, 0] == first
    assert "Source:" in bunch.DESCR and "Terms:" in bunch.DESCR
    X, y = load(return_X_y=True, as_frame=False)
    assert isinstance(X, np.ndarray) and len(y) == len(X)
