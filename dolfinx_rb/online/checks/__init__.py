"""Check what a file holds before anything computes with it. Training never runs these checks.

A fault raises ``ValueError``, which ``archive.refusing`` turns into ``ModelFileError``.
"""
