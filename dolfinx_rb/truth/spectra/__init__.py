"""The inner product, and eigenvalues in it: estimated, then proven."""
