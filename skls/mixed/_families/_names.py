"""The families by name."""

from ._laplace_effects import LaplaceEffects
from ._mixtures import Family, Laplace, Normal, StudentT

FAMILIES: dict[str, type[Family]] = {
    "laplace": Laplace,
    "laplace-effects": LaplaceEffects,
    "t": StudentT,
    "normal": Normal,
}


def new_family(name: str, df: float | None) -> Family:
    """A family by name."""
    return StudentT(df) if name == "t" else FAMILIES[name]()
