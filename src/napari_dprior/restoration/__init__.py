"""From a known kernel to the sharp image."""
