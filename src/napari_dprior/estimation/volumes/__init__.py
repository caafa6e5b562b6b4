"""Estimating the PSF of a z-stack: propose, score, refine the best, and decide once."""
