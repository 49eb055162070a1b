"""The `dpsketch` command: one module a command, and only wiring."""
