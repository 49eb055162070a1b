"""The `dpsketch` command. Each command has a module, which checks its options and runs it."""
