"""What-if studies: many runs, crossed from one file, on processes or a cluster."""
