"""Checks of a fitted model against its data.

Each takes a fitted estimator, or a `Pipeline` or search that ends in one, and works on the whitened
rows: those whose errors are uncorrelated and of equal variance if the model is right.
"""

from ._autocorrelation import breusch_godfrey_test, durbin_watson_test
from ._collinearity import condition_number, variance_inflation_factors
from ._heteroscedasticity import (
    breusch_pagan_test,
    glejser_test,
    goldfeld_quandt_test,
    spearman_test,
    white_test,
)
from ._influence import influence, residuals

__all__ = [
    "breusch_godfrey_test",
    "breusch_pagan_test",
    "condition_number",
    "durbin_watson_test",
    "glejser_test",
    "goldfeld_quandt_test",
    "influence",
    "residuals",
    "spearman_test",
    "variance_inflation_factors",
    "white_test",
]
