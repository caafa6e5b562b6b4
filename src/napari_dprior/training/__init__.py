"""The training loop, and a loss for each network."""
