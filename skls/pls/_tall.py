"""PLS on the summary of rows, when rows outnumber columns."""

from .._runtime import Array, column_norms, rounding_level, serial_blas
from ..linalg import RowSummary
from ._components import Components, Matrix, extract
from ._model import Model, Settings, residual_spread
from ._scaling import Scaling

#: A component this much shorter than the data keeps about ten digits in cross-products.
_STRONG = 2e-3


def fit_summary(summary: RowSummary, settings: Settings) -> Model:
    """Fit on the triangle."""
    p, centred, means = summary.n_features, summary.centred, summary.means
    norms, rounding = column_norms(centred), rounding_level(summary.n_rows, p)
    counts = summary.sum_weights, summary.n_rows
    x = Scaling.of(means[:p], norms[:p], *counts, settings.scale_x, rounding)
    y = Scaling.of(means[p:], norms[p:], *counts, settings.scale_y, rounding)
    X, Y = centred[:p, :p] * x.factors, centred[:p, p:] * y.factors
    with serial_blas(p < 1000):
        count = min(settings.n_components, summary.n_rows - 1)
        components = extract(Matrix(X, x.norms, x.noise), Y, count, settings.algorithm)
    return Model.of(x, y, components, summary.n_rows, summary.sum_weights, None)


def summary_spread(summary: RowSummary, model: Model) -> tuple[float, float]:
    """`Model.spread`, which costs as much as the components and is seldom asked for."""
    p = summary.n_features
    return residual_spread(summary.centred[:p, :p] * model.x.factors, model.components)


def survives_squaring(components: Components, norms: Array, wanted: int) -> bool:
    """Whether all wanted components stand well above the rounding in cross-products."""
    reach = column_norms(norms[:, None] * components.rotations)
    return components.count >= wanted and bool((components.score_norms > _STRONG * reach).all())


def is_trustworthy(model: Model, settings: Settings) -> bool:
    """`survives_squaring` for a model from a Cholesky summary."""
    wanted = min(settings.n_components, model.x.n_varying, model.n_rows - 1)
    return survives_squaring(model.components, model.x.norms, wanted)
