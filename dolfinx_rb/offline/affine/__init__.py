"""The problem as affine sums on the free dofs, and their round-off."""
