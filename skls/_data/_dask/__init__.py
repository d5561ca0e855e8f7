"""The Dask adapter. Its modules import Dask, so they are imported only for Dask input."""

from ._align import align, collect, without_rows
from ._source import Partitioned, map_partitions

__all__ = ["Partitioned", "align", "collect", "map_partitions", "without_rows"]
