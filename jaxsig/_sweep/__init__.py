"""Many searches from one spec: in this process or on a Dask cluster, and never twice."""
