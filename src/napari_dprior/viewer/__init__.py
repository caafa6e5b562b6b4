"""Widgets, layers and sample data: the only part that knows napari or Qt."""
