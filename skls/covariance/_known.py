"""A covariance matrix that follows the rows through cross-validation."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


class Covariance:
    """Wraps a square matrix so that selecting rows selects the same columns too.

    scikit-learn slices a fit parameter by rows alone, which would make a plain matrix oblong.

    Parameters
    ----------
    matrix : array-like or sparse matrix of shape (n_samples, n_samples)
        The covariance.

    Examples
    --------
    >>> import numpy as np
    >>> from skls.covariance import Covariance
    >>> Covariance(np.diag([1, 2, 3]))[[2, 0], ...].matrix
    array([[3, 0],
           [0, 1]])
    """

    _row_index: pd.Index | None = None  # a frame's, to compare with that of X

    def __init__(self, matrix: Any) -> None:
        if isinstance(matrix, pd.DataFrame):
            matrix, self._row_index = in_order_of_rows(matrix), matrix.index
        self.matrix: Any = (
            sparse.csr_matrix(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
        )
        if self.matrix.ndim != 2 or self.shape[0] != self.shape[1]:
            raise ValueError(f"Covariance needs a square matrix, not one of shape {self.shape}.")

    @property
    def shape(self) -> tuple[int, ...]:
        """Shape of the matrix."""
        return self.matrix.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> "Covariance":
        rows = np.atleast_1d(np.arange(len(self))[key])
        part = Covariance(self.matrix[np.ix_(rows, rows)])
        if self._row_index is not None:
            part._row_index = self._row_index[rows]
        return part

    def __repr__(self) -> str:
        return f"Covariance(<{len(self)} x {len(self)} matrix>)"


def in_order_of_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """With the columns that its index names, in that order, if it has them all."""
    if not frame.columns.is_unique:
        return frame
    positions = frame.columns.get_indexer(frame.index)
    return frame.iloc[:, positions] if (positions >= 0).all() else frame
