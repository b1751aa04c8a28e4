"""Generating load, and measuring time, CPU and memory."""
