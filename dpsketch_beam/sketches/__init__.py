"""One module a sketch, and their estimators. No Beam and no files."""
