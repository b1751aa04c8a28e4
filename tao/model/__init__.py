"""The graph's basic values and rules: keys, slots, rows, tickets, errors and limits. No I/O happens here."""
