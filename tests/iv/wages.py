"""A simulated panel in which schooling and training depend on ability, and dense 2SLS."""

import numpy as np
import pandas as pd

FORMULA = "y ~ age + sex | x ~ z1 + z2 + z3"
TWO = "y ~ age + sex | x + x2 ~ z1 + z2 + z3"
INSTRUMENTS = "age + sex + z1 + z2 + z3"


def wages(n=400):
    rng = np.random.RandomState(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["age", "z1", "z2", "z3"])
    firm, year = np.divmod(np.arange(n), 10)
    ability = rng.normal(size=n) * (1 + data.z1.abs() / 2) + rng.normal(size=n)[firm] / 2
    x = data.z1 + data.z2 / 2 + data.age / 3 + ability / 2 + rng.normal(size=n)
    x2 = data.z3 - data.z2 + ability / 3 + rng.normal(size=n)
    sex = rng.choice(["f", "m"], n)
    y = 2 + x - data.age + (sex == "m") + ability
    counts = {"w": rng.uniform(0.5, 2, n), "count": rng.randint(0, 4, n)}
    return data.assign(x=x, x2=x2, sex=sex, y=y, firm=firm, year=year, **counts)


DATA = wages()


def columns(data, *names):
    """After the intercept, age and sex."""
    return np.column_stack([np.ones(len(data)), data.age, data.sex == "m", data[list(names)]])


def fitted(Z, X):
    return Z @ np.linalg.lstsq(Z, X, rcond=None)[0]


def numbers(model):
    """The endogenous coefficient with its inference, and all tests."""
    tests = [model.sargan_test(), model.endogeneity_test()]
    return np.hstack(
        [
            model.summary().table.loc["x"],
            model.first_stage().loc["x"],
            *(test[:2] for test in tests),
            np.ravel(model.anderson_rubin(0.9999)),
        ]
    )
