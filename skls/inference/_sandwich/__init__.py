"""Sandwich covariances. An estimator supplies its classical estimates, the bread and the scores.

`_rows`, `_serial` and `_groups` turn scores into a meat. `_assembly` joins that to the bread, and
alone decides the correction for the parameters, the degrees of freedom and the doubts.
"""

from ._assembly import Bread, Sandwich
from ._groups import WhitenedRows, cluster_sandwich, whitened_sandwich
from ._rows import RowScores, SandwichOptions, ScoreBlock, absorbed_part, row_meat, row_sandwich

__all__ = [
    "Bread",
    "RowScores",
    "Sandwich",
    "SandwichOptions",
    "ScoreBlock",
    "WhitenedRows",
    "absorbed_part",
    "cluster_sandwich",
    "row_meat",
    "row_sandwich",
    "whitened_sandwich",
]
