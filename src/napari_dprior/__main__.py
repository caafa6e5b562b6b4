"""Run the ``dprior`` command as ``python -m napari_dprior``."""

from napari_dprior.cli.main import program

raise SystemExit(program())
