"""What a generalized fit is given, and what either kind of covariance solves it to."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._base import Batch, Component, Moments
from .._data import Roles, Rows, encode
from .._runtime import Array, Later, Optimum
from ..covariance import Correlation, Variance
from ..covariance._internal import ErrorModel
from ..linalg._internal import BlockFit, Evidence
from ._sensitivity import Uncertainty

#: What the test of nesting is told of the columns, and of the covariance.
Nesting = tuple[list[Moments], list[Component] | None]


class GeneralizedOptions(NamedTuple):
    """The estimator's parameters that `solve` reads."""

    name: str  # for the progress bar and the warnings
    correlation: Correlation | None
    variance: Variance | None
    method: str
    solver: str
    consistency_tol: float
    tol: float
    max_iter: int
    verbose: bool
    df_method: str
    cov_type: str
    prediction: str
    alpha: float | str = 0.0

    @property
    def has_structures(self) -> bool:
        """Whether they describe the covariance, which is otherwise given with the rows."""
        return self.correlation is not None or self.variance is not None

    @property
    def reml(self) -> bool:
        """Whether the likelihood is that of the residuals."""
        return self.method == "reml"


class EarlierRows(NamedTuple):
    """What is kept of rows with a known covariance, so that others can be added."""

    evidence: Evidence
    total_sd: float


@dataclass(frozen=True)
class GeneralizedProblem:
    """All that `solve` needs of the data. How rows are reduced depends on their covariance."""

    batch: Batch
    roles: Roles
    earlier: EarlierRows | None = None

    @property
    def rows(self) -> Rows:
        """For what needs them all in memory."""
        assert isinstance(self.batch.source, Rows)
        return self.batch.source

    @property
    def names(self) -> list[str]:
        """Of the regressors."""
        names = self.batch.schema.names
        return [names[j] for j in self.roles.features]

    def group_codes(self) -> Array | None:
        """Of each row, if there are groups."""
        labels = self.roles.groups(self.rows.table, self.rows.per_row["groups"])
        return None if labels is None else encode(labels)[0]

    def fitted_values(self, params: Array) -> Array:
        """Of all rows, with the formula's offsets."""
        table, first = self.rows.table, int(self.batch.intercept)
        linear = table.finite(self.roles.features) @ params[first:] + params[:first].sum()
        offsets = table.offsets()
        return linear if offsets is None else linear + offsets[:, 0]

    def with_response(self, y: Array) -> "GeneralizedProblem":
        """The same rows with another target."""
        return replace(self, batch=replace(self.batch, source=self.rows.with_response(y)))


@dataclass(frozen=True)
class Solution:
    """The coefficients under a known covariance, or under the `errors` at their `optimum`."""

    fit: BlockFit
    total_sd: float  # the root of the sum of the rows' variances
    nesting: Later[Nesting]
    errors: ErrorModel | None = None
    optimum: Optimum = field(default_factory=lambda: Optimum(np.zeros(0), np.nan, 1, True))
    uncertainty: Later[Uncertainty] | None = None  # None if it is not known, or there is none
    df: Array | None = None  # of each parameter, where a rule of its own gives them
    n_rounds: int | None = None  # for a variance of the fitted values
    settled: bool = True
    waits: bool = True  # whether reports that read `errors` may be put off
