"""Side-by-side measurements, on private servers. Run `python -m benchmarks --help` in a checkout."""
