"""Files to arrays with axes and calibration, and back; kernels and records."""
