"""MDEIM: affine approximations of the terms that do not separate."""
