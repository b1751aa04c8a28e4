"""Where records are kept: the compact table, its uncompiled twin, and each namespace's part of them."""
