"""The ``dprior`` command: files and flags."""
