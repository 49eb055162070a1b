"""A web page of released results. Nothing here reads a sketch or spends epsilon."""
