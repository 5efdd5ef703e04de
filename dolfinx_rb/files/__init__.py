"""Everything on disk: model files, the journal of a checkpoint, and tables of points."""
