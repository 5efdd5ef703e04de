"""Errors that several layers raise."""


class ModelFileError(ValueError):
    """A model file or checkpoint is foreign, damaged, too new, or of another problem."""
