"""Whether each database and replica works, and how far each replica is behind."""
