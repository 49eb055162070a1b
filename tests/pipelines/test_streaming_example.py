"""What the streaming example makes of a file. tests/engines runs the whole of it."""

import base64
import json

from pipelines.streaming_counts import read_file


def test_a_bad_line_is_kept_with_its_number(tmp_path):
    good = json.dumps({"id": 7, "key": "home", "time": 60})
    (tmp_path / "in.jsonl").write_text(f"{good}\n\nnot JSON\n{good}")
    (batch,) = read_file(str(tmp_path / "in.jsonl"), str(tmp_path / "dead"))
    assert batch["id"].to_pylist() == ["7", "7"]
    (file,) = (tmp_path / "dead").iterdir()
    letter = json.loads(file.read_text())
    assert (base64.b64decode(letter["base64"]), letter["offset"]) == (b"not JSON", 3)
