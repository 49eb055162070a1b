"""Sketch files, and one way to keep files on a disk or in a bucket."""
