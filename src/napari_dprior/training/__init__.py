"""Synthetic blur, training patches and the training loop."""
