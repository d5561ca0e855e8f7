"""What a solver of the mixed model is given, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._data import Roles, Rows, Source
from .._runtime import Array, Later, may_wait
from ..covariance import Correlation, Variance
from ..covariance._internal import ErrorModel, Round
from ..inference._internal import Sensitivity
from ._families import Family, Normal
from ._levels import Levels
from ._standardize import StandardColumns, Summaries
from ._terms import GroupingFactor
from ._uncertainty import RandomPart


@dataclass(frozen=True)
class MixedProblem:
    """The rows, the model and the solver's settings."""

    source: Source
    roles: Roles
    factors: list[GroupingFactor]
    standardize: StandardColumns
    correlation: Correlation | None
    variance: Variance | None
    family: Family
    reml: bool
    solver: str
    cov_type: str
    tol: float
    max_iter: int
    kenward_roger: bool = False
    tails: str | None = None
    earlier: Round | None = None

    @property
    def by_rows(self) -> bool:
        """Whether each row has its own scale, beside normal effects."""
        return self.tails == "rows" and self.factors[0].width > 0

    @property
    def is_light(self) -> bool:
        """Whether reports may wait until they are read, and hold on to their inputs meanwhile."""
        if not isinstance(self.source, Rows) or self.correlation or self.variance:
            return False
        return may_wait(self.source.table.n_rows * len(self.standardize.matrix))

    @property
    def has_residual_information(self) -> bool:
        """Whether the variances' information leaves out the coefficients' share; all
        but normal ML.
        """
        return self.reml or not isinstance(self.family, Normal)

    def with_response(self, y: Array) -> "MixedProblem":
        """The same rows, which must be in memory, with another target."""
        assert isinstance(self.source, Rows)
        rows, old = self.source.with_response(y), self.standardize
        summaries = Summaries(rows, old.features, old.summary.intercept)
        return replace(self, source=rows, standardize=StandardColumns(summaries, old.bases))

    def error_model(self, codes: Array | None) -> ErrorModel:
        """The structures, bound to the rows. A correlation acts within the groups `codes`."""
        table = self.source.example.table
        return ErrorModel(
            self.correlation, self.variance, self.roles, table, codes, earlier=self.earlier
        )

    def effect_names(self, factor: GroupingFactor) -> list[str]:
        """The names of a factor's effects."""
        return factor.basis.names(self.source.example.table.names)


class Search(NamedTuple):
    """How the maximisation went. `path` holds log-likelihoods of the standardised rows."""

    solver: str
    path: list[float]
    n_iter: int
    converged: bool


class RowWeights(NamedTuple):
    """What a scale for each row makes of the rows, in their given order."""

    weights: Array
    residuals: Array  # over their scale
    held: bool  # whether the effects' covariance was held at that of the pseudo-observations


class MixedSolution(NamedTuple):
    """In standardised coordinates. `root` belongs to beta's covariance, in units of `sigma`.

    Under "cluster" and "CR2" it is the classical one, which the sandwich starts from.
    """

    search: Search
    beta: Array
    root: Array
    sigma: float
    covariance: Array  # G, of all factors' effects over sigma^2
    entries: list[list[int]]  # its free ones, as `Sensitivity` lists them
    theta: Array
    errors: ErrorModel | None
    random: RandomPart
    levels: Levels
    singular: bool
    weights: Array  # of the outermost groups
    df: float | None  # of the t family
    sensitivity: Later[Sensitivity]
    #: For cov_type="cluster": the bread, the scores, and their variances under the model.
    clusters: tuple[Array, Array, Callable[[Array], Array]] | None
    rows: RowWeights | None = None
    warnings: tuple[tuple[str, type[Warning]], ...] = ()  # for the caller to show, or to drop
