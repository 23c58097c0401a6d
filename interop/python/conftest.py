"""Fixtures. `sdk` is the module of that name in the folder of the vendor under test."""

import contextlib
import os
import subprocess
import threading

import pytest

import sdk
from rig import CommandLine, Sidecar


@pytest.fixture
def keep():
    """Enters a context until the test ends."""
    with contextlib.ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def store(tmp_path):
    return tmp_path / "hub.db"


@pytest.fixture
def serve(keep, store):
    """Starts a sidecar on the test's store."""
    return lambda *flags, **options: keep(Sidecar(store, *flags, **options))


@pytest.fixture
def sidecar(serve):
    return serve()


@pytest.fixture
def client(keep, sidecar):
    return keep(sdk.Client(sidecar.address))


@pytest.fixture
def outlast(sidecar, store):
    """The command line, on the sidecar's store."""
    return CommandLine(store)


@pytest.fixture
def work(keep, sidecar):
    """Starts a worker."""
    return lambda *code, **options: keep(sdk.worker(sidecar.address, *code, **options))


@pytest.fixture
def gate(keep):
    """An event for activities to wait on. It opens before workers stop, since they wait for those."""
    event = threading.Event()
    yield event
    event.set()


@pytest.fixture(scope="session", autouse=True)
def tls_flags(tmp_path_factory):
    """gRPC reads the roots that it trusts only once, so this comes before every test."""
    folder = tmp_path_factory.mktemp("tls")
    certificate, key = folder / "cert.pem", folder / "key.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=outlast"
    rest = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key]
    subprocess.run([*request.split(), *rest], check=True, capture_output=True)
    os.environ["GRPC_DEFAULT_SSL_ROOTS_FILE_PATH"] = str(certificate)
    return ["--tls-cert", certificate, "--tls-key", key]
