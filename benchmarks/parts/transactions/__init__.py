"""What atomic reads and writes cost, how they fare under contention, and TAOBench's mixes."""
