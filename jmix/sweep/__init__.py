"""The ways to run a study: here, in shards, or on Dask."""
