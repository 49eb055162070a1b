"""Arrow rows to groups, without Beam."""
