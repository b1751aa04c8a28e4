"""From one field to an id, a time or data."""
