"""The robust linear mixed model."""

from collections.abc import Sequence

from .._base import between, one_of
from .._data import Column
from ..covariance import Correlation, Variance
from ._families import FAMILIES
from ._model import MixedModel


class LaplaceMixedModel(MixedModel):
    """A linear mixed model whose heavy tails keep outlying groups or rows from dominating the fit.

    Group i follows ``y = X b + Z u + e``, with the scale matrix ``V = Z D Z' + R``. Without any
    groups each row is its own, which makes this a robust regression.

    Parameters
    ----------
    group_column : str, int or list of them, optional
        Column of X with group labels. Several each get the same effects, nested or crossed.
    random_slopes : list of str or int, optional
        Columns whose slopes vary between groups.
    random_intercept : bool, default=True
        Whether the intercept varies between groups.
    features : list of str or int, optional
        The fixed regressors. By default all columns but those of groups, strata and dates.
    family : {"laplace", "laplace-effects", "t", "normal"}, default="laplace"
        The distribution of a group. ``"laplace-effects"`` has Laplace effects and normal errors.
    df : float, optional
        Degrees of freedom of the t family. By default they are estimated, from 0.5 to 1e6;
        under ``tails="rows"`` from 1.
    effects_structure : {"unstructured", "diagonal"}, default="unstructured"
        The form of D.
    correlation : skls.covariance.Correlation, optional
        Correlation of the errors within a group.
    variance : skls.covariance.Variance, optional
        Variance function of the errors.
    time_column : str or int, optional
        Column of X with times for `correlation`. By default row order within a group is time.
    method : {"ml", "reml"}, default="ml"
        REML is for the normal family.
    solver : {"auto", "ecm", "ecme"}, default="auto"
        Newton-type steps on the likelihood, or one of two EM algorithms.
    fit_intercept : bool, default=True
        Whether to fit a fixed intercept.
    cov_type : {"auto", "classical", "cluster", "CR2"}, default="auto"
        The coefficients' covariance. ``"classical"`` trusts the family. ``"auto"`` is that for the
        normal family, and for the others a sandwich that is steadied for few groups.
        ``"cluster"`` assumes only that groups are independent. ``"CR2"`` does so for few groups,
        in the normal family.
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
    tails : {"auto", "groups", "rows"}, default="auto"
        What carries the scale of the ``"laplace"`` and ``"t"`` families: each outermost group, or
        each row's error, beside normal effects. ``"auto"`` takes groups for one factor and for
        nesting that the formula spells out, and rows otherwise.
    {formula}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Zero for columns that are no regressor.
    intercept_ : float
    effects_covs_ : dict of str to DataFrame
        Each factor's D. With several factors, `effects_cov_`, `effect_names_`, `groups_`,
        `random_effects_` and `random_effects_se_` are dicts by factor too.
    effects_cov_ : ndarray of shape (n_effects, n_effects)
        D, in the order of `effect_names_`. For the t family it is a scale matrix.
    effect_names_ : list of str
    sigma2_ : float
        The errors' variance, or squared scale.
    df_ : float or None
        Of the t family.
    correlation_, variance_ : structure or None
        Copies with the estimated parameters.
    groups_ : ndarray of shape (n_groups,) or None
        The sorted labels.
    random_effects_, random_effects_se_ : ndarray of shape (n_groups, n_effects)
        Conditional means and standard deviations.
    group_weights_ : ndarray of shape (n_groups,)
        Small for outlying groups; with nested factors, those of the outermost.
    tails_ : {"groups", "rows"} or None
        None for the families that have no choice.
    row_weights_ : ndarray of shape (n_samples,) or None
        Under ``tails="rows"``: small for outlying rows, and NaN for rows that were left out.
    singular_ : bool
        Whether D is singular: a variance of zero, or a perfect correlation.
    loglik_, aic_, bic_ : float
        As in nlme's lme. With a scale for each row beside random effects, from a lower bound.
    loglik_path_ : ndarray
        The log-likelihood at the start and after each iteration.
    df_resid_ : int
        Within groups.
    rank_ : int
    solver_ : str
    n_iter_ : int
    converged_ : bool
    term_names_ : ndarray of str
        With a formula, the names of the entries of `coef_`.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Set when X has column names.

    Examples
    --------
    >>> from skls import LaplaceMixedModel
    >>> from skls.datasets import load_orthodont
    >>> X, y = load_orthodont(return_X_y=True)
    >>> model = LaplaceMixedModel(group_column="Subject", random_slopes=["age"], features=["age"])
    >>> list(model.fit(X, y).outliers().index[:2])
    ['M09', 'M13']
    """

    _parameter_constraints = {
        **MixedModel._parameter_constraints,
        "family": [one_of(*FAMILIES)],
        "tails": [one_of("auto", "groups", "rows")],
        "df": [between(0, None, "neither"), None],
    }

    def __init__(
        self,
        formula: str | None = None,
        *,
        group_column: Column | Sequence[Column] | None = None,
        random_slopes: Sequence[Column] | None = None,
        random_intercept: bool = True,
        features: Sequence[Column] | None = None,
        family: str = "laplace",
        df: float | None = None,
        effects_structure: str = "unstructured",
        correlation: Correlation | None = None,
        variance: Variance | None = None,
        time_column: Column | None = None,
        method: str = "ml",
        solver: str = "auto",
        fit_intercept: bool = True,
        cov_type: str = "auto",
        max_iter: int = 2000,
        tol: float = 1e-10,
        verbose: bool = False,
        missing: str = "raise",
        unseen_levels: str = "raise",
        df_method: str = "satterthwaite",
        tails: str = "auto",
    ) -> None:
        self.group_column = group_column
        self.random_slopes = random_slopes
        self.random_intercept = random_intercept
        self.features = features
        self.family = family
        self.df = df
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
        self.tails = tails
