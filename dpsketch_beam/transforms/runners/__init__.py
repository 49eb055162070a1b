"""What each runner needs in order to keep a guarantee."""
