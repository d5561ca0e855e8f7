"""The former base of the test of nesting."""

from typing import Any

LinearInference: Any = object
