"""The coefficient functions θ(μ) of the affine expansions."""
