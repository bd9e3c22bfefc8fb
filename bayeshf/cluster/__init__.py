"""Panels whose partitions stay on the workers of a Dask cluster."""
