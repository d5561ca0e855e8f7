"""The factorizations by name."""

from ..._runtime import require_memory
from ._cholesky import Cholesky
from ._gentleman import Gentleman
from ._gram_schmidt import GramSchmidt
from ._householder import Householder
from ._reducer import Reducer

REDUCERS: dict[str, type[Reducer]] = {
    "cholesky": Cholesky,
    "gram-schmidt": GramSchmidt,
    "gentleman": Gentleman,
    "householder": Householder,
}


def new_reducer(method: str, n_rows: int, n_columns: int, n_targets: int) -> Reducer:
    """An empty reducer, once it is clear that its triangle fits in memory."""
    if method not in REDUCERS:
        raise ValueError(f"method must be 'auto' or one of {list(REDUCERS)}, not {method!r}.")
    if method == "householder":
        require_memory((min(n_rows, n_columns), n_columns), "Use fewer columns.", copies=4)
    else:
        remedy = "With more columns than rows, 'householder' needs no square array."
        require_memory((n_columns, n_columns), remedy, copies=4)
    return Cholesky(n_columns, n_targets) if method == "cholesky" else REDUCERS[method](n_columns)
