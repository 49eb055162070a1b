"""The plan of a release, and the gate that draws its noise. No Beam, and no files."""
