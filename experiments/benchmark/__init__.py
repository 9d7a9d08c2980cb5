"""jaxsig beside its peers, in one run: `python -m experiments.benchmark --help`."""
