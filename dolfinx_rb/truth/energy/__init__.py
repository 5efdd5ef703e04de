"""The energy norm: an inner product made from the form a, field by field."""
