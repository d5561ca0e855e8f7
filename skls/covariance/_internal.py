"""What the other packages may import beside the public names. Users cannot rely on it."""

from ._errors import ErrorModel, Structures, row_log_sd, row_log_sd_slopes
from ._slopes import Slopes

__all__ = ["ErrorModel", "Slopes", "Structures", "row_log_sd", "row_log_sd_slopes"]
