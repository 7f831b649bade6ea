"""The SimPy linac, its faults, and the fluence that a motion produces."""
