"""Blur operators with their adjoints: uniform, varying across a plane, and 3D."""
