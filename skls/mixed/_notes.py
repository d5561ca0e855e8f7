"""What a mixed model's summary says of intervals that may be too narrow."""

from typing import Any

import numpy as np

from ._uncertainty import RandomPart

_FEW_GROUPS = 15


def doubts(stats: dict[str, Any], random: RandomPart) -> list[str]:
    """From the fit's statistics and its groups."""
    family, cov_type = stats["family"], stats.get("cov_type")
    outer = random.effects[random.outer or 0]
    sizes, has_effects = outer.sizes[:-1], outer.means.shape[1] > 0
    fewest = min(len(effects.sizes) - 1 for effects in random.effects)
    notes = []
    if has_effects and fewest < _FEW_GROUPS:
        if family == "normal" and stats["method"] == "ml" and cov_type == "classical":
            notes.append(
                f"With {fewest} groups, ML gives too small variances and intervals. Report the "
                "fit by method='reml'."
            )
        elif cov_type in ("sandwich", "pooled sandwich"):
            notes.append(
                f"With {fewest} groups, the standard errors rely on the random terms as written: "
                "they do not make up for a missing random slope."
            )
    if stats.get("tails") == "rows" and has_effects:
        return notes
    if family == "laplace" and cov_type == "cluster" and np.mean(sizes == 2) > 0.5:
        notes.append("cov_type='cluster' gives too narrow intervals for Laplace pairs; use 'auto'.")
    if family == "laplace" and sizes.max() == 1:
        others = np.count_nonzero(outer.distances.sum(axis=0) > 1e-8)
        if others < max(10, len(sizes) / 2):
            notes.append(
                f"Only {others} residuals are not zero, so the intervals assume Laplace errors."
            )
    if family == "t" and stats["df"] <= 1:
        notes.append("With df of 1 or less the likelihood can have several maxima. Try df=3.")
    return notes
