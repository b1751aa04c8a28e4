"""Makes questions and plans of walks from the words that the parser has left of a read call."""
