"""Every release that the library offers, on its worst neighbouring inputs."""

from audit.cases import commands, counts, kor, projections, secret_hash, sketch_releases, sums

CASES = [
    case
    for module in (kor, secret_hash, projections, sums, counts, sketch_releases, commands)
    for case in module.CASES
]
