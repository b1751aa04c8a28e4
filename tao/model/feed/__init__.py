"""The change feed's values and rules, with no I/O. docs/architecture.md explains streams and claims."""
