"""Several nodes on one host, each in a process of its own, under one supervisor."""
