"""Recorded links, as loggers write them."""

import gzip
import json

import numpy as np
import pytest

from splitcore import limits
from splitcore.errors import InputError, InputWarning
from splitcore.traces import Trace

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*ignoring the unknown column")

SABRE = [{"duration_ms": ms, "bandwidth_kbps": x, "latency_ms": 20} for ms, x in ((2000, 8000), (1000, 0), (1000, 800))]


def trace_of(tmp_path, text, units=None):
    (tmp_path / "trace").write_bytes(text.encode() if isinstance(text, str) else text)
    return Trace.load(tmp_path / "trace", units)


def test_a_mahimahi_trace_delivers_a_packet_for_each_line_and_repeats(tmp_path):
    stamps_ms = np.sort(np.random.default_rng(0).integers(1, 200, 150))
    trace = trace_of(tmp_path, "".join(f"{stamp}\n" for stamp in stamps_ms))
    laps_ms = np.concatenate([stamps_ms + lap * stamps_ms[-1] for lap in range(9)])
    for start_ms, packets in [(0, 1), (7, 20), (150, 150), (411, 333)]:
        wanted_ms = laps_ms[laps_ms > start_ms][packets - 1]
        assert wanted_ms - 1 < 1e3 * trace.arrival_s(start_ms / 1e3, 1500 * packets - 1e-3) <= wanted_ms


@pytest.mark.parametrize(
    ("text", "units"),
    [
        ("seconds,Mbit/s\n0,8\n2,0\n3,0.8\n", None),
        ("Time (s);Uplink (Mbps)\r\n10;8\r\n12;0\r\n13;0,8\r\n".encode("utf-16"), None),
        ("# a drive\n0.0\t8\n2.0\t0\n3.0 0.8".encode("utf-8-sig"), None),
        (gzip.compress(b"0 8\n2 0\n3 0.8\n", mtime=0), None),
        ("time_ms,throughput_kbps\n0,8000\n2000,0\n3000,800\n", None),
        ("t [us],rate [bit/s]\n0,8e6\n2e6,0\n3e6,8e5\n", None),
        ("time_s,upload MB/s\n0,1\n2,0\n3,0.1\n", None),
        ("time_s,tx_bytes_per_sec\n0,1000000\n2,0\n3,100000\n", None),
        ("# time_ms kbps\n0 8000\n2000 0\n3000 800\n", None),
        ("0 8000\n2000 0\n3000 800\n", "ms,kbit/s"),
        ("time,UL_bitrate\n0,1000\n2,0\n3,100\n", "s,kB/s"),
        ("0 8\n0 8\n2 0\n3 0.8\n3 0.8\n", None),
        ("time_s,DL_Mbps,UL_Mbps\n0,90,8\n2,90,0\n3,90,0.8\n", None),
        ("time_s,direction,mbps\n0,down,90\n0,up,8\n2,up,0\n2.5,down,90\n3,up,0.8\n", None),
        ("timestamp,mbps\n23:59:58,8\n00:00:00,0\n00:00:01,0.8\n", None),
        ("timestamp,mbps\n2024-02-29T23:59:59Z,8\n2024-03-01T01:00:01+01:00,0\n2024-03-01T00:00:02Z,0.8\n", None),
        ("time,mbps\n01/31/2024 11:59:59 PM,8\n02/01/2024 12:00:01 AM,0\n02/01/2024 12:00:02 AM,0.8\n", None),
        ("date,time,mbps\n2024-01-31,23:59:59,8\n2024-02-01,00:00:01,0\n2024-02-01,00:00:02,0.8\n", None),
        ("date,mbps\n2024-01-31 10:00:00,8\n2024-01-31 10:00:02,0\n2024-01-31 10:00:03,0.8\n", None),
        ("timestamp,mbps\n1700000000,8\n1700000002,0\n1700000003,0.8\n", None),
        ("time_s,link,mbps\n0,DL,90\n0,UL,8\n2,UL,0\n2,DL,90\n3,UL,0.8\n", None),
        ("time_s,place,mbps\n0,Köln,8\n2,Köln,0\n3,Köln,0.8\n".encode("cp1252"), None),
        ("time,mbps\n31 Mar 2024 23:59:59,8\n1 April 2024 0:00:01,0\n01-Apr-2024 00:00:02,0.8\n", None),
        (json.dumps(SABRE, indent=1), None),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_one_link_however_it_is_written(tmp_path, text, units):
    trace = trace_of(tmp_path, text, units)
    assert (trace.duration_s, trace.mean_mbps) == pytest.approx((4, 16.8 / 4))
    assert trace.arrival_s(1.5, 550_000) == pytest.approx(3.5)
    assert trace.arrival_s(3.5, 150_000) == pytest.approx(4.1)


def test_rates_at_one_time_are_averaged_aloud(tmp_path):
    with pytest.warns(InputWarning, match="line 2 repeats a time with another rate"):
        assert trace_of(tmp_path, "0 2\n0 6\n1 4\n").mean_mbps == pytest.approx(4)


def test_a_column_of_dates_counts_the_days(tmp_path):
    trace = trace_of(tmp_path, "date,time,mbps\n2024-01-01,10:00:00,8\n2024-01-03,10:00:01,8\n")
    assert trace.duration_s == 2 * (2 * 86_400 + 1)


@pytest.mark.parametrize(
    ("text", "units", "cause"),
    [
        ("", None, "empty"),
        ("0 3\n1000 3\n2000 3\n", None, "the times state no unit"),
        ("45365.5 3\n45365.50001 3\n", None, "the times state no unit"),
        ("time,mbps\n0,3\n10,3\n", None, "the times state no unit"),
        ("timestamp,mbps\n1700000000000,3\n1700000000010,3\n", None, "the times state no unit"),
        ("0 0\n1 0\n2 250\n", None, "the rates state no unit"),
        ("time_s,UL_bitrate\n0,12\n1,12\n", None, "the rates state no unit"),
        ("time,UL_bitrate\n0,12\n1,12\n", "s", "the rates state no unit"),
        ("time_s,DL_Mbps\n0,12\n1,12\n", None, "'DL_Mbps' is a downlink"),
        (
            "time,mbps\n01/02/2024 23:59:59,8\n02/02/2024 00:00:01,0\n",
            None,
            "line 3: .* the day, the month or the year first",
        ),
        ("5\n7\n6\n", None, "line 3: time goes back"),
        ("5\n7.5\n", None, "line 2: expected a whole number"),
        ("0\n0\n", None, "lasts no time"),
        ("0,0\n1,0\n", None, "never carries"),
        ("s,mbps\n1,1\n0,2\n", None, "line 3: time goes back"),
        ("s,mbps\n0,-1\n", None, "line 2: mbps: expected a finite number"),
        ("0 1\n\n1 2\n2\n", None, "line 4: expected 2 columns"),
        ("time,mbps\n10:00:00,1\n10:61:00,1\n", None, "line 3: expected a time like"),
        ('[\n{"duration_ms": 5, "kbps": 1},\n{"duration_ms": 5}\n]', None, "line 3: kbps"),
        ("ms;kbps\n0;8.000,5\n2.000;1\n", None, "line 3: time: '2.000' is ambiguous"),
        ('{"kbps": 1}', None, "a list of periods"),
        ("s,rate_mb_s\n0,1\n", None, "in bits or in bytes"),
        ("s,mbps\n0,1\n", "kbit/s", "states another unit"),
        ("0 1\n", "furlongs", "expected one of s, ms"),
    ],
)
def test_a_bad_trace(tmp_path, text, units, cause):
    with pytest.raises(InputError, match=cause):
        trace_of(tmp_path, text, units)


@pytest.mark.parametrize("text", ["0 x\n" * 200, "0 1\n" * 4, "s,mbps\n" + "0,x\n" * 4, json.dumps(SABRE * 2)])
def test_too_many_rows_are_refused_before_any_is_read(tmp_path, monkeypatch, text):
    monkeypatch.setattr(limits, "TRACE_ROWS", 3)
    with pytest.raises(InputError, match="limit of 3"):
        trace_of(tmp_path, text)


def test_the_flag_gives_the_units(cli, workdir):
    (workdir / "layers.csv").write_text("layer,time_ms,bytes\ninput,0,150000\nb,190,40\n")
    (workdir / "link.txt").write_text("0 3000\n1000 3000\n")
    flags = "--edge-slowdown", 0.1, "--trace", "link.txt", "--trace-units", "ms,kbit/s"
    assert " at 3 Mbit/s" in cli("advise", "layers.csv", *flags).out
