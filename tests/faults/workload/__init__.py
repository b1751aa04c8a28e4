"""The clients that work on a cluster while faults strike it, on real processes and in the simulation."""
