"""The processes that a test starts, a load balancer to put before them, and ways to see what they did."""

import contextlib
import json
import os
import queue
import socket
import subprocess
import threading
import time
from pathlib import Path

import grpc
import pytest

ROOT = Path(__file__).parents[2]
BIN = Path(os.environ["OUTLAST_BIN"])
PATIENCE = 60


def until(look):
    """Waits until `look` gives something true, and returns that."""
    deadline = time.monotonic() + PATIENCE
    while not (found := look()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02)
    return found


def output(state):
    """The output of an instance that must have completed."""
    assert state.runtime_status.name == "COMPLETED", state.failure_details
    return json.loads(state.serialized_output or "null")


def refusal(call, *arguments, **options):
    """The name of the gRPC status with which a call fails."""
    with pytest.raises(grpc.RpcError) as refused:
        call(*arguments, **options)
    return refused.value.code().name


class CommandLine:
    """Runs `outlast` on one store. Spaces part a line's arguments."""

    def __init__(self, store):
        self._store = f"sqlite:{store}"

    def __call__(self, line, code=0):
        """What a command prints as it succeeds, or what it says as it fails with `code`."""
        command = [BIN / "outlast", *line.split(), "--store", self._store]
        ran = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False)
        assert ran.returncode == code, ran
        return ran.stderr if code else ran.stdout

    def json(self, line):
        return json.loads(self(f"{line} --json"))

    def status(self, id):
        return self.json(f"show {id}")["status"]

    def events(self, id):
        """The type of each event in an instance's history."""
        return [event["type"] for event in self.json(f"history {id}")["events"]]


class Process(subprocess.Popen):
    """A program that is killed when its `with` ends."""

    def __init__(self, *command, **options):
        super().__init__(command, stdout=subprocess.PIPE, text=True, **options)

    def __exit__(self, *error):
        self.kill()
        super().__exit__(*error)


class Sidecar(Process):
    """`outlast serve`. Its lease outlasts any test, so that none passes by waiting for one to expire."""

    def __init__(self, store, *flags, lease="10m", **options):
        ports = ["--grpc", "127.0.0.1:0", "--http", "127.0.0.1:0"]
        settings = ["--store", f"sqlite:{store}", "--lease", lease, *ports, *flags]
        super().__init__(BIN / "outlast", "serve", *settings, **options)
        _, _, self.address, _, self.http = self.stdout.readline().replace(",", "").split()


class Balancer(contextlib.AbstractContextManager):
    """Passes each new connection to `target`, unless it `refuses`. A test may change both."""

    def __init__(self, target):
        self.target, self.refuses = target, False
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._open = queue.SimpleQueue()
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        while not self._open.empty():
            _shut(self._open.get())

    def __exit__(self, *_):
        _shut(self._listener)
        self.cut()

    def _accept(self):
        with self._listener, contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                threading.Thread(target=self._relay, args=[near], daemon=True).start()

    def _relay(self, near):
        if self.refuses:
            return near.close()
        target = self.target.address.split(":")
        with near, contextlib.suppress(OSError), socket.create_connection(target) as far:
            self._open.put(near)
            threading.Thread(target=_copy, args=[near, far], daemon=True).start()
            _copy(far, near)


def _copy(source, sink):
    with contextlib.suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(1 << 16):
            sink.sendall(data)
    _shut(sink)


def _shut(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
