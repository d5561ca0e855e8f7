"""The normal linear mixed model."""

from collections.abc import Sequence

from .._data import Column
from ..covariance import Correlation, Variance
from ._model import MixedModel


class LinearMixedModel(MixedModel):
    """The linear mixed model with normal effects and errors, fitted by REML: lme4's `lmer`.

    It has the attributes and methods of `LaplaceMixedModel`.

    Parameters
    ----------
    {formula}
    group_column : str, int or list of them, optional
        Column of X with group labels. Several each get the same effects, nested or crossed.
    random_slopes : list of str or int, optional
        Columns whose slopes vary between groups.
    random_intercept : bool, default=True
        Whether the intercept varies between groups.
    features : list of str or int, optional
        The fixed regressors. By default all columns but those of groups, strata and dates.
    effects_structure : {"unstructured", "diagonal"}, default="unstructured"
        The form of D.
    correlation : skls.covariance.Correlation, optional
        Correlation of the errors within a group.
    variance : skls.covariance.Variance, optional
        Variance function of the errors.
    time_column : str or int, optional
        Column of X with times for `correlation`. By default row order within a group is time.
    method : {"reml", "ml"}, default="reml"
        The likelihood that is maximised. Compare different fixed effects under ML.
    solver : {"auto", "ecm", "ecme"}, default="auto"
        Newton-type steps on the likelihood, or one of two EM algorithms.
    fit_intercept : bool, default=True
        Whether to fit a fixed intercept.
    cov_type : {"classical", "auto", "cluster", "CR2"}, default="classical"
        The coefficients' covariance. ``"auto"`` is the classical one. ``"cluster"`` assumes only
        that groups are independent, and ``"CR2"`` does so for few groups.
    max_iter : int, default=2000
        Limit of the solver's iterations.
    tol : float, default=1e-10
        Stop when a further step promises less log-likelihood than this.
    verbose : bool, default=False
        Show a progress bar. A fit of 200 or more variances and covariances always does.
    df_method : {"satterthwaite", "kenward-roger", "between-within", "residual"}, \
default="satterthwaite"
        The degrees of freedom of tests and intervals. Kenward and Roger's method also widens the
        standard errors, and is for normal REML. ``"between-within"`` is nlme's rule.

    Examples
    --------
    >>> from skls import LinearMixedModel
    >>> from skls.datasets import load_orthodont
    >>> model = LinearMixedModel("distance ~ age + (age | Subject)").fit(load_orthodont().frame)
    >>> round(model.loglik_, 3)
    -221.318
    """

    family, df, tails = "normal", None, "auto"

    def __init__(
        self,
        formula: str | None = None,
        *,
        group_column: Column | Sequence[Column] | None = None,
        random_slopes: Sequence[Column] | None = None,
        random_intercept: bool = True,
        features: Sequence[Column] | None = None,
        effects_structure: str = "unstructured",
        correlation: Correlation | None = None,
        variance: Variance | None = None,
        time_column: Column | None = None,
        method: str = "reml",
        solver: str = "auto",
        fit_intercept: bool = True,
        cov_type: str = "classical",
        max_iter: int = 2000,
        tol: float = 1e-10,
        verbose: bool = False,
        missing: str = "raise",
        unseen_levels: str = "raise",
        df_method: str = "satterthwaite",
    ) -> None:
        self.group_column = group_column
        self.random_slopes = random_slopes
        self.random_intercept = random_intercept
        self.features = features
        self.effects_structure = effects_structure
        self.correlation = correlation
        self.variance = variance
        self.time_column = time_column
        self.method = method
        self.solver = solver
        self.fit_intercept = fit_intercept
        self.cov_type = cov_type
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.formula = formula
        self.missing = missing
        self.unseen_levels = unseen_levels
        self.df_method = df_method
