"""Collections: ordinary index files that answer as one, in this process or on a Dask cluster."""
