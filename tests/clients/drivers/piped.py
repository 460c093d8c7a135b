"""Talks to a driver in another language, a line of JSON at a time."""

import json
import subprocess

import grpc

CODES = {code.value[0]: code.name for code in grpc.StatusCode}


class PipedDriver:
    def __init__(self, *command):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(command, text=True, **pipes)

    def __call__(self, command, **given):
        line = json.dumps({"command": command, **given}, default=str)
        print(line, file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline(), object_hook=_with_code_named)

    def close(self):
        self._process.communicate(timeout=20)


def _with_code_named(fields):
    return fields | {"code": CODES[fields["code"]]} if fields.get("code") in CODES else fields
