"""Scenes, kernels and detectors, for training, samples, tests and benchmarks alike."""
