"""From ids to hashes: the encoding, the compiled kernel and its reference twin."""
