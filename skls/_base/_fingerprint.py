"""What a fit keeps of its data, so that it can later be told whether another fit is nested in it.

A row is known by a hash of its target, which no order of the rows and no name changes. A sketch
of some columns is S times them, for a short random matrix S whose columns follow from those
hashes. Two fits of one target share S, so every linear relation between their columns holds
between their sketches too. A sketch can miss a difference, but cannot invent one.

Rows with equal targets share a hash, so a rating or a count hides most differences. Such a fit
keeps a second fingerprint, which also knows a row by its position, for fits of rows in that order.
"""

from dataclasses import dataclass, field

from .._runtime import Array, record


@record("random_term")
@dataclass(frozen=True)
class RandomTerm:
    """The random effects of one grouping factor."""

    groups: int  # hash of the partition of the rows
    columns: Array  # sketch of Z
    diagonal: bool
    #: For the effects of a factor's levels: sketches that span Z D Z'v, for noise v and any D.
    probes: Array | None = None


@record("correlation_term")
@dataclass(frozen=True)
class CorrelationTerm:
    """A structure by its class's name, or a known matrix as the kind "sigma"."""

    kind: str
    groups: int | None
    pattern: float  # of the times, in any unit, or of the known matrix
    fixed: Array | None  # the parameters and the mean time gap, unless they are estimated
    contains_constant: bool = False
    #: Of AR1 and ARMA: the ar and the ma coefficients, NaN where estimated, and the mean time gap.
    series: tuple[Array, Array, float] | None = None
    #: Of Spatial: its kind, and the range in mean distances and the nugget, NaN where estimated.
    space: tuple[str, Array] | None = None
    #: With several groups, sketches: of each visit's indicator if Unstructured; else of the
    #: times or coordinates, as they are and as measured from each group's first row.
    places: list[Array] = field(default_factory=list)


@record("fingerprint")
@dataclass(frozen=True)
class Fingerprint:
    """The rows' log deviations are `log_sd` plus any combination of `log_sd_directions`."""

    target: int  # hash of the set of target values
    ones: Array  # sketch of the constant
    spare: Array  # sketch of a column of noise, which no design spans unless it spans all
    design: Array
    log_sd: Array
    log_sd_directions: Array
    log_linear: bool = True  # if not, the directions are only some of those possible
    correlation: CorrelationTerm | None = None
    random_terms: list[RandomTerm] = field(default_factory=list)
    scaled_groups: int | None = None  # the partition whose groups have a random scale each
    is_coarse: bool = False  # whether the target has too few distinct values for a full sketch
    by_position: "Fingerprint | None" = None  # if so


def sharpest(first: Fingerprint, second: Fingerprint) -> tuple[Fingerprint, Fingerprint]:
    """Those by position, if both fits have one and had their rows in the same order."""
    ours, theirs = first.by_position, second.by_position
    if ours and theirs and ours.target == theirs.target:
        return ours, theirs
    return first, second
