"""The Dask adapter. Its modules import Dask, so they are imported only for Dask input."""

from ._align import align, without_rows
from ._source import Partitioned, map_partitions

__all__ = ["Partitioned", "align", "map_partitions", "without_rows"]
