"""Raising this leader's fences, and tracking which slots it holds."""
