"""Importing and exporting whole types, through the client."""
