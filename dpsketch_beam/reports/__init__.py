"""From a report file to a nightly run. `night.run_night` is the way in."""
