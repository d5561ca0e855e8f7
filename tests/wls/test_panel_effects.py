"""What panels add, with absorbed effects: it must equal the fit with dummies."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from skls import WeightedLSRegressor as WLS
from skls.datasets import load_castle
from skls.plot import EventStudyDisplay

DATA = load_castle().frame.sample(frac=0.8, random_state=0).query("year != 2003")
DATA["treated"] = DATA.groupby("state").law.transform("max")


@pytest.mark.filterwarnings("ignore:.*standard errors of 'C")  # those of the dummies
@pytest.mark.filterwarnings("ignore:.*10 times are few")
@pytest.mark.parametrize("cov_type", ["HAC", "driscoll-kraay"])
def test_covariances_over_time(cov_type):
    options = {"cov_type": cov_type, "group_column": "state", "time_column": "year", "max_lag": 2}
    terms = ["law", "unemployment"]
    singleton = DATA[:1].assign(state=99, year=2003)  # it must not count as a time either
    data = pd.concat([DATA, singleton], ignore_index=True)
    found = WLS("homicide ~ law + unemployment | state + year", **options)
    found.fit(data, sample_weight=data.population)
    want = WLS("homicide ~ law + unemployment + C(state) + C(year)", **options)
    want.fit(DATA, sample_weight=DATA.population)
    assert_allclose(found.contrast(terms), want.contrast(terms), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::skls.exceptions.RankWarning")
@pytest.mark.parametrize(("operator", "factor"), [(":", "year"), ("*", "year:treated")])
def test_an_event_study_of_one_date(operator, factor):
    term = "C(year, Treatment(2004))"
    model = WLS(f"homicide ~ {term} {operator} treated | state + year").fit(DATA)
    found = EventStudyDisplay.from_estimator(model, factor, ax=Figure().subplots()).table
    years = sorted(set(DATA.year) - {2004})
    X = [DATA.treated * (DATA.year == year) for year in years]
    X += [DATA[name] == level for name in ("state", "year") for level in set(DATA[name])]
    want = np.linalg.lstsq(np.transpose(X).astype(float), DATA.homicide, rcond=None)[0]
    assert_allclose(found.estimate[years], want[: len(years)])
