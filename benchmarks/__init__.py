"""Speed, memory and growth of lsq_xp beside its peers. Run `python -m benchmarks --help`."""
