"""The record, on disk, that a secret key has had its one release.

It is an empty file named after the key's fingerprint. One goes beside the key file, where every
user of the key finds it. Another goes in the user's own state folder, which covers keys that have
no file, or whose folder is unknown, gone or read-only.
"""

import contextlib
import os
from collections.abc import Iterable

from dpsketch_beam.errors import PrivacyError

OWN_FOLDER_VARIABLE = "DPSKETCH_KEY_RECORDS"

# Keys of which no other process can know, and whether each was released. They need no file.
_confined: dict[str, bool] = {}


def confine(fingerprint: str) -> None:
    """For a key that was just generated."""
    _confined[fingerprint] = False


def let_out(fingerprint: str, key_folders: Iterable[str] = ()) -> None:
    """The key, or a raw sketch under it, is about to be stored or sent."""
    if _confined.pop(fingerprint, False):
        record_release(fingerprint, key_folders)


def record_release(fingerprint: str, key_folders: Iterable[str]) -> None:
    """Refuses a key that has a record, and a release that cannot be recorded anywhere."""
    if fingerprint in _confined:
        _confined[fingerprint] = True
        return
    own = _own_folder()
    folders = dict.fromkeys(map(os.path.realpath, [*sorted(key_folders), own]))
    records = [os.path.join(folder, f".dpsketch-released-{fingerprint}") for folder in folders]
    if found := next(filter(os.path.exists, records), None):
        raise key_reuse_error(found)
    with contextlib.suppress(OSError):
        os.makedirs(own, mode=0o700, exist_ok=True)
    created = [record for record in records if _create(record)]
    if not created:
        raise PrivacyError(
            "this secret key's one release cannot be recorded, so nothing was released: neither "
            f"the key file's folder nor {own} can be written. Set {OWN_FOLDER_VARIABLE} to a "
            "folder that can, and that lasts."
        )


def key_reuse_error(record: str | None = None) -> PrivacyError:
    source = f" (recorded in {os.path.dirname(record)})" if record else ""
    return PrivacyError(
        f"this secret key has had its one release{source}, and a second would expose ids by "
        "comparison with the first. Build the sketches again under a new key, or use KOR sketches, "
        "which can be released as often as the budget allows."
    )


def _own_folder() -> str:
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return os.environ.get(OWN_FOLDER_VARIABLE) or os.path.join(state, "dpsketch", "released-keys")


def _create(record: str) -> bool:
    """Of two processes at once, only one can create it."""
    try:
        os.close(os.open(record, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o644))
    except FileExistsError:
        raise key_reuse_error(record) from None
    except OSError:
        return False
    with contextlib.suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(os.path.dirname(record), os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    return True


def _let_all_out() -> None:
    # A forked child inherits each key with the knowledge of its release, if it has had one.
    for fingerprint, is_released in list(_confined.items()):
        if not is_released:
            let_out(fingerprint)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_let_all_out)
