"""The correlation of rows by the distance between their places."""

from ._kernels import METRICS, check_coordinates, paired_distances
from ._structure import Spatial

__all__ = ["METRICS", "Spatial", "check_coordinates", "paired_distances"]
