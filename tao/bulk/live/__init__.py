"""An application's own table, while it is being written: copying it into a type, and comparing the two.

The table is the truth, and is only read. The application must commit to it before it writes to tao.
"""
