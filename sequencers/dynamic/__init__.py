"""Methods that move the leaves with the beam on."""
