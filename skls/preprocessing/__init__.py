"""Steps that prepare columns for a later estimator."""

from .._runtime import name_publicly
from ._encoder import RandomEffectsEncoder

__all__ = ["RandomEffectsEncoder"]
name_publicly(globals())
