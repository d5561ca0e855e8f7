"""What the other packages may import beside the public names. Users cannot rely on it."""

from ._errors import ErrorModel, Structures, row_log_sd

__all__ = ["ErrorModel", "Structures", "row_log_sd"]
