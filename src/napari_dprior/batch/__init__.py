"""Whole files and folders, for the command and the Batch widget alike."""
