"""Speed and quality figures, each beside its peer or paper. Run `make bench`."""
