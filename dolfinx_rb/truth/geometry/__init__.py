"""Meshes that move with the parameters."""
