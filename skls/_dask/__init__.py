"""The Dask adapter. Its modules import Dask, so they are imported only for Dask input."""
