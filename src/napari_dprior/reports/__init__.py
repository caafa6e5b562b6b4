"""Results in words and pictures, for the viewer and the command alike."""
