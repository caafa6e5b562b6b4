"""The docked widgets. Only these modules need Qt."""
