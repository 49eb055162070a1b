"""Installs into the checkout's .cache folder, once for each recipe."""

import hashlib
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from engines.errors import EngineError

CHECKOUT = Path(__file__).resolve().parent.parent
CACHE = CHECKOUT / ".cache" / "engines"


@dataclass(frozen=True)
class Installation:
    """A folder that `command(folder)` fills. A changed `recipe` gets a new folder."""

    name: str
    recipe: str
    command: Callable[[Path], Sequence[str]]

    def install(self) -> None:
        if self._folder.exists():
            return
        CACHE.mkdir(parents=True, exist_ok=True)
        # The final name appears only when complete, so an interrupted install is tried again.
        with tempfile.TemporaryDirectory(prefix="partial-", dir=CACHE) as scratch:
            partial = Path(scratch) / self.name
            if subprocess.run(self.command(partial), cwd=scratch, check=False).returncode != 0:
                raise EngineError(f"could not install {self.name}; the cause is printed above.")
            if not self._folder.exists():
                shutil.move(partial, self._folder)

    def locate(self) -> Path:
        if not self._folder.exists():
            raise EngineError(
                f"{self.name} is not installed. Run: python -m engines install {self.name}"
            )
        return self._folder

    @property
    def _folder(self) -> Path:
        return CACHE / f"{self.name}-{hashlib.sha256(self.recipe.encode()).hexdigest()[:12]}"
