"""`dpsketch keygen`: a new secret key."""

from typing import Annotated

import typer

from dpsketch_beam.cli.terminal import tell
from dpsketch_beam.errors import DpSketchError
from dpsketch_beam.hashing.secret_key import SecretKey


def keygen(
    path: Annotated[str | None, typer.Argument(help="The key file to make.")] = None,
    out: Annotated[str | None, typer.Option(help="The same, as an option.")] = None,
) -> None:
    """Make a key for secret-hash sketches. It is good for one release; no file is replaced."""
    target = out or path
    if target is None or (out and path):
        raise DpSketchError("name one key file, as in `dpsketch keygen --out march.key`.")
    key = SecretKey.generate().save(target)
    tell(f"Wrote {target}, readable only by you. Its fingerprint is {key.fingerprint}.")
