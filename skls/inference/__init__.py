"""Results of inference, shared by the regressors."""

from .._runtime import name_publicly
from ._compare import compare
from ._summary import Summary
from ._wald import TestResult

__all__ = ["Summary", "TestResult", "compare"]
name_publicly(globals())
