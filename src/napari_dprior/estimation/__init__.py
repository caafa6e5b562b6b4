"""Propose kernels for float planes of about unit contrast, choose one, and give the verdict."""
