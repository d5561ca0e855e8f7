"""skls against its peers. Run `tox -e benchmarks`, or `python -m benchmarks`."""
