"""What an entry holds: its bounds, and how fills and changes make new entries."""
