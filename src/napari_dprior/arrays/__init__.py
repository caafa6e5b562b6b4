"""Axes, sampling, overlapping blocks, dask and devices. Nothing here knows about blur."""
