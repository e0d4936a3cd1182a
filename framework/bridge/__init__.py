"""Working with bdsim, in both directions."""
