"""The bases of the estimators that do not yet compose a `Reader` and a `LinearFit`."""
# mypy: ignore-errors

from sklearn.base import RegressorMixin

from ._estimator import Transformer
from ._former import FormerSandwich
from ._regressor import Regressor
from ._scoring import r2, scored


class SandwichRegressor(FormerSandwich, Regressor):
    pass


class Estimator(RegressorMixin, Transformer):
    def score(self, X, y=None, sample_weight=None):
        return r2(self, X, y, sample_weight)

    score.__doc__ = Regressor.score.__doc__

    def _scored(self, rows):
        return scored(self._reader().to_score(rows), lambda rows: self.predict(rows.table.data))
