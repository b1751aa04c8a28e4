"""The role that every node has: it takes clients' calls, answers from the cache, and forwards the rest."""
