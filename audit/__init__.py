"""Tries to falsify every guarantee, by releasing neighbouring inputs many times."""
