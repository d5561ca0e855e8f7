"""Steps that prepare columns for a later estimator."""

from .._runtime import name_publicly
from ._encoder import RandomEffectsEncoder
from ._lag import lag

__all__ = ["RandomEffectsEncoder", "lag"]
name_publicly(globals())
