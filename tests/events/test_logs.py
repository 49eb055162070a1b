import pytest

WHEN = "[31/Jan/2013:10:30:00 +0100]"
COMMON = f'192.0.2.1 - ann {WHEN} "GET /a?b=1 HTTP/1.1" 200 12'
W3C = "#Version: 1.0\n#Fields: date time c-ip cs(User-Agent)\n2013-01-31 09:30:00 192.0.2.1 Demo\n"


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (COMMON, "192.0.2.1|ann|/a|200|"),
        (f'{COMMON} "-" "Demo \\"1\\" (x)"', '192.0.2.1|ann|/a|200|Demo \\"1\\" (x)'),
        (f'shop.example:443 {COMMON} "-" "Demo" "-" 0.012', "192.0.2.1|ann|/a|200|Demo"),
        (f'2001:db8::1 - ann lee {WHEN} "\\x16\\x03" 400 - "-" "-"', "2001:db8::1|ann lee||400|"),
        (f'pc.example - - {WHEN} "-" 408 0', "pc.example|||408|"),
    ],
)
def test_an_access_log_has_named_columns(read, line, expected):
    rows = read(f"{line}\r\n\r\n{line}", "ip,user+path+status+agent,time")
    assert rows == [f"{expected}|2013-01-31 09:30:00+00:00"] * 2


def test_a_dash_is_no_id(read, tally):
    assert read(f"{COMMON}\n{COMMON.replace('ann', '-')}\n") == ["ann"]
    assert tally.missing_ids == 1


def test_bad_bytes_in_a_log_matter_only_if_they_are_read(read, refusal):
    content = COMMON.encode() + b' "-" "secret\xff"\n'
    assert read(content, "ip") == ["192.0.2.1"]
    assert "line 1, column 'agent'" in refusal(content, "ip,agent")


@pytest.mark.parametrize(
    "line", ["secret", COMMON[:-9], f"192.0.2.9 {COMMON}", f'{COMMON} "-" "secret']
)
def test_a_line_in_another_format_is_refused(refusal, line):
    assert "line 3: not in the common or combined" in refusal(f"{COMMON}\n\n{line}\n", "ip")


def test_a_missing_log_column_lists_those_present(refusal):
    assert "one of: 'host', 'ip'," in refusal(COMMON, "client")
    assert "one of: 'date', 'time', 'c-ip'" in refusal(W3C, "client")


def test_w3c_times_are_utc_and_fields_may_change(read):
    later = [
        "#Fields: cs(User-Agent) c-ip time date",
        '"A ""b"" c" 192.0.2.2 09:30:00 2013-01-31',
        "A b\t192.0.2.3\t09:30:00\t2013-01-31",
        '"A 192.0.2.4 09:30:00 2013-01-31',
        "- - 09:30:00 2013-01-31",
    ]
    rows = read(W3C + "\n".join(later), "c-ip,cs(user-agent),date+time", timezone="Asia/Tokyo")
    agents = ["Demo", 'A "b" c', "A b", '"A']
    assert rows == [
        f"192.0.2.{number}|{agent}|2013-01-31 09:30:00+00:00"
        for number, agent in enumerate(agents, 1)
    ]


def test_a_w3c_row_needs_its_fields(refusal):
    assert "line 4: not the 4 fields" in refusal(W3C + "2013-01-31 secret\n", "c-ip")
    assert "line 1: a row before" in refusal("secret\n" + W3C, "c-ip", input_format="w3c")


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        (' "-" "A" "198.51.100.7"', "198.51.100.7"),
        (' "-" "A" "198.51.100.7:4711, 10.0.0.1" rt=0.1 "10.0.0.2"', "198.51.100.7"),
        (' "-" "A" "unknown, 2001:db8::1,10.0.0.1"', "2001:db8::1"),
        (' "-" "A" "[2001:db8::1]:4711"', "2001:db8::1"),
        (' "-" "A" 0.012 "shop.example" "198.51.100.7, 10.0.0.1"', "198.51.100.7"),
        (' "-" "A" 198.51.100.7, 10.0.0.1', "198.51.100.7"),
        (' "198.51.100.7"', "198.51.100.7"),
        (' "-" "A" "-"', ""),
        (' "-" "A" "-" "10.0.0.2:80"', ""),
        (' "-" "198.51.100.7"', ""),
        (' "-" "A \\" \\"198.51.100.7\\""', ""),
        ("", ""),
    ],
)
def test_forwarded_for_is_the_first_address_of_a_trailing_field(read, rest, expected):
    assert read(COMMON + rest, "ip,forwarded_for") == [f"192.0.2.1|{expected}"]


def test_the_client_comes_before_its_proxies(read):
    chains = ["192.0.2.1, 10.0.0.1, 10.0.0.2, 10.0.0.3, 10.0.0.4", "192.0.2.1,10.0.0.1"]
    lines = [COMMON.replace("192.0.2.1", chain) for chain in chains]
    assert read("\n".join([*lines, f"shop.example {lines[0]}"]), "ip,user") == ["192.0.2.1|ann"] * 3


@pytest.mark.parametrize(
    ("start", "ip"),
    [
        ("h2 {} app/lb/1 192.0.2.1:4711 10.0.0.1:80 0.001 0.002 0.000 200 200", "192.0.2.1"),
        ("{} classic 2001:db8::1:4711 - -1 -1 -1 200 -", "2001:db8::1"),
    ],
)
def test_a_load_balancers_log_gives_addresses_without_ports(read, start, ip):
    line = start.format("2013-01-31T09:30:00.000000Z")
    line += ' 10 20 "GET https://shop.example:443/a?b=1 HTTP/2.0" "A b" - -\n'
    expected = f"{ip}|shop.example:443|/a|200|20|A b|2013-01-31 09:30:00+00:00"
    assert read(line, "ip,host+path+status+bytes+agent,time") == [expected]
