"""Parameters, guarantees, noise and thresholds: every privacy claim rests on this package."""
