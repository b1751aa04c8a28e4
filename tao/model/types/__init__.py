"""Facts about types: their names and inverses, and the namespaces that group them."""
