"""Child processes, and sharing work out among them."""
