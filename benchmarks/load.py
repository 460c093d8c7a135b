"""gRPC load on loopback from h2load, which costs a small part of what any server here does."""

import shutil
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

_HEADERS = ["-H", "content-type: application/grpc", "-H", "te: trailers"]


def _start(folder, number, url, message, *options):
    if not shutil.which("h2load"):
        sys.exit("the serving benchmarks need h2load, from Debian's nghttp2-client")
    body, log = Path(folder, f"body{number}"), Path(folder, f"log{number}")
    body.write_bytes(struct.pack(">BI", 0, len(message)) + message)
    command = ["h2load", "-d", body, *_HEADERS, "--log-file", log, *map(str, options), url]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL), log


def _finish(runs, expected):
    """Each call's start and duration, in seconds."""
    for process, _ in runs:
        assert process.wait(900) == 0
    rows = np.concatenate([np.loadtxt(log, ndmin=2) for _, log in runs])
    assert len(rows) == expected and (rows[:, 1] == 200).all(), "calls failed"
    return rows[:, 0] / 1e6, rows[:, 2] / 1e6


def calls_per_second(address, method, messages, calls, in_flight=64):
    """One connection per message, since h2load repeats a single body."""
    each, url = calls // len(messages), f"http://{address}/{method}"
    with tempfile.TemporaryDirectory() as folder:
        options = "-n", each, "-m", in_flight // len(messages)
        runs = [_start(folder, n, url, message, *options) for n, message in enumerate(messages)]
        starts, durations = _finish(runs, each * len(messages))
    return len(starts) / float((starts + durations).max() - starts.min())


def latencies(address, method, messages, rate, seconds, meanwhile=time.sleep):
    """Calls arrive at a fixed rate, whatever the answers do, while `meanwhile` runs."""
    each, runs = int(rate * seconds / len(messages)), []
    with tempfile.TemporaryDirectory() as folder:
        for number, message in enumerate(messages):
            script = Path(folder, f"times{number}")
            offsets = 1000 * np.arange(each) * len(messages) / rate
            script.write_text("".join(f"{ms:.3f}\t/{method}\n" for ms in offsets))
            options = "--timing-script-file", script, "-m", 1000, "-B"
            runs.append(_start(folder, number, f"http://{address}", message, *options))
        meanwhile(seconds)
        starts, durations = _finish(runs, each * len(messages))
    settled = starts > starts.min() + 0.5  # the generators have all started and connected
    return starts[settled], durations[settled]
