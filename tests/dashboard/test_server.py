import json
from http.client import HTTPConnection

import pytest

from dpsketch_beam.dashboard.server import DashboardServer
from dpsketch_beam.errors import DpSketchError


def get(server, path="/results.json", **headers):
    connection = HTTPConnection(*server.server_address)
    connection.request("GET", path, headers=headers)
    reply = connection.getresponse()
    return reply.status, reply.getheader("ETag"), reply.read()


def served(server):
    data = json.loads(get(server)[2])
    return data, [series["name"] for view in data["views"] for series in view["series"]]


def test_follows_files_as_they_appear_grow_and_go(server, append, row):
    assert served(server)[1] == []
    first = append([row(key="a")], "first.jsonl")
    assert served(server)[1] == ["a"]
    append([row(key="b")], "first.jsonl")
    append([row(key="c")], "second.json")
    append([row(key="unfinished")], ".third.jsonl")
    append([row(key="other")], "notes.txt")
    assert served(server)[1] == ["a", "b", "c"]
    first.unlink()
    assert served(server)[1] == ["c"]


def test_half_written_line_is_no_problem(server, append, row):
    path = append([row(key="a"), row(key="b")])
    path.write_bytes(path.read_bytes()[:-30])
    data, keys = served(server)
    assert (keys, data["problems"], data["unfinished"]) == (["a"], [], ["results.jsonl"])


def test_bad_file_is_reported_and_the_rest_is_served(server, append, row, tmp_path):
    append([row()])
    (tmp_path / "raw.json").write_bytes(b"DPSKETCH secret")
    data, keys = served(server)
    assert keys == ["JFK"]
    assert "raw.json is a sketch file" in data["problems"][0]


def test_data_is_sent_again_only_after_a_change(server, append, row):
    unchanged = {"If-None-Match": get(server)[1]}
    assert get(server, **unchanged)[0] == 304
    append([row()])
    assert get(server, **unchanged)[0] == 200


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost:9000", 200), ("example.test", 403), ("127.0.0.1.example.test", 403), ("", 403)],
)
def test_answers_only_to_loopback_names(server, host, status):
    assert server.server_address[0] == "127.0.0.1"
    assert get(server, Host=host)[0] == status


def test_files_are_not_served(server, append, row):
    append([row()])
    assert get(server, "/results.jsonl")[0] == 404


def test_taken_port_names_the_mend(server, tmp_path):
    with pytest.raises(DpSketchError, match="--port 0"):
        DashboardServer([str(tmp_path)], server.server_port)


def test_missing_source_is_refused_at_the_start(tmp_path):
    with pytest.raises(DpSketchError, match=r"cannot read .*typo"):
        DashboardServer([str(tmp_path / "typo")], 0)


def test_results_route_keeps_the_fields_that_programs_read(server, append, report_row):
    append([report_row(1, country="NO"), report_row(2, country="NO", release=2, high=None)])
    [view] = served(server)[0]["views"]
    metric = {"name": "Active", "order": None, "report": "Shop", "kind": "active", "every": ""}
    assert (view["metric"], view["epsilon"], view["guarantee"]) == (metric, 1, "As stated.")
    assert view["series"][0]["rows"] == [[0, 100, 90, 110, None], [1, 100, 90, None, 2]]
