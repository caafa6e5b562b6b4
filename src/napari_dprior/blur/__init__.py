"""Blur operators: uniform and non-uniform, behind one protocol."""
