"""The steps that the public transforms share."""
