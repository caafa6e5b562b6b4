"""Kernel estimation and restoration, on float planes of about unit contrast."""
