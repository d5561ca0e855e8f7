"""What the other packages may import beside the public names. Users cannot rely on it."""

from ._whitened import choose_target

__all__ = ["choose_target"]
