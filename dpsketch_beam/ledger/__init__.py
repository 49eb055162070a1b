"""What was spent, and the answers that it bought."""
