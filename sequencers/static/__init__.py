"""Step-and-shoot methods. Each decomposes an integer matrix and knows no machine."""
