"""One equation's instruments: what they span, how strong they are, and the tests that use them.

All work is on the rows of a summary's triangle. A `SummarySample` takes those to any `cov_type`.
"""

from ._anderson_rubin import ReducedForms
from ._exogeneity import NO_TEST, chi_square, endogeneity_test, hansen_test, sargan_test
from ._sample import SummarySample
from ._span import NEGLIGIBLE, InstrumentSpan, check_span, instrumented_design, span_the_same
from ._strength import FirstStage, first_stage_table, strength_doubts

__all__ = [
    "NEGLIGIBLE",
    "NO_TEST",
    "FirstStage",
    "InstrumentSpan",
    "ReducedForms",
    "SummarySample",
    "check_span",
    "chi_square",
    "endogeneity_test",
    "first_stage_table",
    "hansen_test",
    "instrumented_design",
    "sargan_test",
    "span_the_same",
    "strength_doubts",
]
