"""`tao check`: finds where counts, placement, inverses, replicas or caches disagree with the rows.

Nothing here takes a lock that a write waits for, and a write in flight is never a finding.
"""
