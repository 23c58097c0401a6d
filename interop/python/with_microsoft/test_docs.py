"""The Python code of docs/sidecar.md, and the benchmark."""

import json
import re
import subprocess
import sys

import sdk
from rig import BIN, ROOT, Balancer, output, until

DEFAULT_ADDRESS = "127.0.0.1:4001"


def programs(sidecar):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/sidecar.md").read_text(), re.DOTALL)
    assert all(DEFAULT_ADDRESS in block for block in blocks)
    hello, heartbeat = (block.replace(DEFAULT_ADDRESS, sidecar.address) for block in blocks)
    return hello, heartbeat


def run(*arguments):
    return subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.PIPE, text=True).stdout


def test_the_first_program_greets(sidecar):
    assert json.loads(run("-c", programs(sidecar)[0])) == ["Hello, Tokyo!", "Hello, Lagos!"]


def test_an_activity_takes_up_its_progress_and_learns_when_to_stop(sidecar, client, keep, gate, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "server/proto")
    copied, returned = [], []

    def copy_page(page):
        copied.append(page)
        if page == 3:
            gate.wait()

    doc = {"copy_page": copy_page}
    exec(programs(sidecar)[1], doc)

    def copy(ctx, pages):
        returned.append(doc["copy"](ctx, pages))

    def flow(ctx, pages):
        yield ctx.call_activity(copy, input=pages)

    balancer = keep(Balancer(sidecar))
    keep(sdk.worker(balancer.address, [flow], [copy]))
    id = client.start(flow, input=9)
    until(lambda: 3 in copied)
    # The activity is delivered again, and goes on from its last heartbeat.
    balancer.cut()
    until(lambda: len(copied) > 4)
    client.terminate(id)
    gate.set()
    until(lambda: len(returned) == 2)
    assert copied == [0, 1, 2, 3, 3]
    assert output(client.ended(client.start(flow, input=2))) is None
    assert copied[5:] == [0, 1]


def test_the_benchmark_gives_a_rate_for_each_backend():
    figures = json.loads(
        run(ROOT / "bench/sdk", BIN / "outlast", "--instances", "5", "--pairs", "1").splitlines()[-1]
    )
    assert figures["outlast_per_second"] > 0 and figures["in_memory_per_second"] > 0
