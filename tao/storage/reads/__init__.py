"""The SQL that answers misses and scans."""
