"""Holds a reader for each file format. Each gives cells as the file has them."""
