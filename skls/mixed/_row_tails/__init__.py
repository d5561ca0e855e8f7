"""Heavy tails in each row's error, beside normal random effects."""

from ._fit import RowFit, fit_rows
from ._pseudo import as_pseudo, classical_root, in_units_of
from ._scale import scale_variance

__all__ = ["RowFit", "as_pseudo", "classical_root", "fit_rows", "in_units_of", "scale_variance"]
