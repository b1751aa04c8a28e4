"""The real nodes of a cluster in one process, on a virtual clock, network and MySQL that a seed drives."""
