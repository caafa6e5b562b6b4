"""A user's array to float planes and back: axes, units, missing pixels, tiles and dask."""
