"""The journal of grants and draws, and the ledger that limits what they spend."""
