"""What the other packages may import beside the public names. Users cannot rely on it."""

from ._correlogram import autocorrelations, variogram
from ._whitened import Whitened

__all__ = ["Whitened", "autocorrelations", "variogram"]
