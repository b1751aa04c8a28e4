"""The locks of transactions and atomic reads, and the operations that wait for them."""
