"""Wide batches on a GPU and on all cores: `python -m experiments.benchmark.gpu --help`."""
