"""Where the candidates come from. A proposer sees the image, and no other proposer."""
