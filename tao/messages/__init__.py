"""The IDL's structs and services as Python classes, and their generator."""
