"""A summary says when its intervals are known to be too narrow, and only then."""

import numpy as np
import pandas as pd
import pytest

import skls
from skls.diagnostics import breusch_godfrey_test


def sample(groups, rows):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(groups), rows)
    data = pd.DataFrame(rng.normal(size=(len(g), 6)), columns=list("xyabcd")).assign(g=g)
    return data.assign(y=data.y + 2 * rng.normal(size=groups)[g])


def robust(formula="y ~ x + (1 | g)", **options):
    return skls.LaplaceMixedModel(formula=formula, **options)


@pytest.mark.parametrize(
    ("model", "noted", "silent", "words"),
    [
        (robust(family="normal"), (8, 5), (40, 5), "method='reml'"),
        (robust(), (8, 5), (40, 5), "missing random slope"),
        (robust(family="t", tails="rows"), (8, 5), (40, 5), "missing random slope"),
        (robust(cov_type="cluster"), (40, 2), (40, 5), "Laplace pairs"),
        (robust("y ~ x"), (9, 1), (40, 1), "assume Laplace errors"),
        (skls.SURRegressor({k: f"{k} ~ x" for k in "yabcd"}), (20, 1), (90, 1), "too short"),
    ],
)
def test_notes(model, noted, silent, words):
    assert words in " ".join(model.fit(sample(*noted)).summary().notes)
    assert words not in " ".join(model.fit(sample(*silent)).summary().notes)


@pytest.mark.parametrize("df", [1, 3])
def test_very_heavy_tails(df):
    notes = robust(family="t", df=df).fit(sample(20, 5)).summary().notes
    assert ("several maxima" in " ".join(notes)) == (df == 1)


def test_breusch_godfrey_warns_of_dummies_for_short_groups():
    model, data = skls.WeightedLSRegressor(formula="y ~ x + factor(g)"), sample(50, 3)
    with pytest.warns(UserWarning, match="dummies of short groups"):
        breusch_godfrey_test(model.fit(data), data)
    data = sample(3, 50)
    assert breusch_godfrey_test(model.fit(data), data).p_value > 0.01
