"""Telling the user that a fit did not converge."""

from sklearn.exceptions import ConvergenceWarning

from .._runtime import warn


def warn_unless(converged: bool, name: str, n_iter: int, max_iter: int) -> None:
    """Say that a fit did not converge, and what may help."""
    if not converged:
        remedy = "Raise max_iter or tol."
        if n_iter < max_iter:
            remedy = "The likelihood may have no maximum for these data; try a simpler model."
        warn(f"{name} did not converge in {n_iter} iterations. {remedy}", ConvergenceWarning)
