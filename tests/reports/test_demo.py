import re
from pathlib import Path

from dpsketch_beam.cli.main import run
from tests.tolerances import normal_reach


def test_the_demo_shows_private_beside_exact_and_leaves_a_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run(["demo"]) == 0
    out, err = capsys.readouterr()
    assert len((out + err).splitlines()) <= 48
    pairs = re.findall(r"(\d+) \((\d+)\)", out.replace(",", ""))
    assert (len(pairs), pairs[0][1], pairs[-1][1]) == (64, "3148", "125")
    assert all(abs(int(private) - int(exact)) < normal_reach(45) for private, exact in pairs)
    rates = re.findall(r"(\d+\.\d)% \((\d+\.\d)%\)", out)
    assert (len(rates), rates[0][1]) == (11, "88.8")
    assert all(abs(float(private) - float(exact)) < normal_reach(1) for private, exact in rates)
    assert len(re.findall(r"\(\d+%\)", out)) == 20
    year = re.findall(r"^[A-Z]{3} +(\d+) +(\d+)", out.replace(",", ""), re.MULTILINE)
    assert [exact for _, exact in year] == ["3040", "1957", "2944"]
    assert all(abs(int(private) - int(exact)) < normal_reach(20) for private, exact in year)

    assert run(["report", "demo-output/report.toml", "--through", "2013-12-31"]) == 0
    assert capsys.readouterr().out.startswith("No row is due.")
    assert "JFK" in Path("demo-output/flights-report/public/dashboard.html").read_text()
    assert Path("demo-output/flights.csv.zip").is_file()


def test_the_demo_replaces_no_report_but_its_own(tmp_path, capsys):
    (tmp_path / "report.toml").write_text("title = 'Mine'")
    assert run(["demo", "--out", str(tmp_path)]) == 2
    assert "not the demo's own" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["title = 'Mine'"]
