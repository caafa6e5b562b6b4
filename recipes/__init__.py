"""How the bundled weights are made. It is not part of the installed package."""
