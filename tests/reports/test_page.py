"""The how-to page's report file gives the output that the page shows."""

import re
from pathlib import Path

PAGE = (Path(__file__).parents[2] / "docs/reports.md").read_text()


def test_the_dry_run_is_as_shown(new_shop):
    (text,) = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)
    assert f"--dry-run\n{new_shop('shop', text).command('--dry-run').out}```" in PAGE
