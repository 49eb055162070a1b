"""`python -m dpsketch_beam` is the `dpsketch` command."""

from dpsketch_beam.cli.main import main

main()
