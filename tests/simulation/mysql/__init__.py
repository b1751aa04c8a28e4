"""A MySQL server for the simulation, with its rows in SQLite, and the two drivers that reach it."""
