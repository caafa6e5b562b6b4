"""Estimate the kernel of a plane: propose, score, refine the best few, and decide once."""
