"""What the detector did: noise, clipping, outliers and missing pixels."""
