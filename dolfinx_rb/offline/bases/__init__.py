"""Reduced bases as they grow, with their projections and residuals."""
