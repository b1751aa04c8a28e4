"""Commands that read and write the graph."""
