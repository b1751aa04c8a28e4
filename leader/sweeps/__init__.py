"""What a leader does unasked: removing expired objects, and ending transactions that nobody else will."""
