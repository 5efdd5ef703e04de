"""Check stored records before anything computes with them. Training never runs these checks.

A fault raises ``ValueError``, which ``files/archive.py`` turns into ``ModelFileError``.
"""
