"""The tables, and helpers that write SQL for each back end."""
