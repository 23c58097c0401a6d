"""What only Microsoft's SDK has, or lacks: filters, versions, rewind, and room for large work items."""

import subprocess

from durabletask.client import OrchestrationQuery, OrchestrationStatus
from durabletask.worker import VersionFailureStrategy, VersioningOptions, VersionMatchStrategy

import sdk
from rig import BIN, ROOT, Process, output


def test_a_workflow_crosses_python_javascript_and_rust(store, sidecar, client, keep, work):
    def python_step(_, languages):
        return [*languages, "Python"]

    def python_flow(ctx, languages):
        for step in ("python_step", "javascript_step", "rust_step"):
            languages = yield ctx.call_activity(step, input=languages)
        return (yield ctx.call_sub_orchestrator("rust_flow", input=languages))

    keep(Process(BIN / "examples/polyglot", store))
    keep(Process("node", ROOT / "interop/js/polyglot.js", sidecar.address))
    work([python_flow], [python_step], set_up=lambda worker: worker.use_work_item_filters())
    assert output(client.ended(client.start(python_flow, input=[]))) == ["Python", "JavaScript", "Rust"] * 2


def test_each_version_goes_to_the_worker_that_accepts_it(client, work):
    def deploy(version):
        def flow(*_):
            return version

        options = VersioningOptions(version, None, VersionMatchStrategy.STRICT, VersionFailureStrategy.REJECT)
        work([flow], set_up=lambda worker: worker.use_versioning(options))

    versions = ["1.0", "2.0"]
    ids = [client.start("flow", version=version) for version in versions]
    for version, id in zip(versions, ids, strict=True):
        deploy(version)
        assert output(client.ended(id)) == version


def test_a_rewind_runs_only_the_failed_step_again(client, work):
    runs = []

    def step(_, name):
        runs.append(name)
        if runs == ["a", "b"]:
            raise ValueError("not yet")

    def flow(ctx, _):
        yield ctx.call_activity(step, input="a")
        yield ctx.call_activity(step, input="b")

    work([flow], [step])
    id = client.ended(client.start(flow)).instance_id
    failed = client.get_all_orchestration_states(
        OrchestrationQuery(runtime_status=[OrchestrationStatus.FAILED])
    )
    assert [state.instance_id for state in failed] == [id]
    client.rewind_orchestration(id)
    assert (output(client.ended(id)), runs) == (None, ["a", "b", "b"])


def test_a_turn_past_the_workers_limit_stalls_until_that_is_raised_and_it_is_resumed(serve, keep):
    def flow(_, text):
        return len(text)

    sidecar = serve(stderr=subprocess.PIPE)
    client = keep(sdk.Client(sidecar.address, message_bytes=-1))
    with sdk.worker(sidecar.address, [flow]):
        large = client.start(flow, input="x" * (5 << 20))
        assert "grpc.max_receive_message_length" in next(line for line in sidecar.stderr if large in line)
        assert output(client.ended(client.start(flow, input="x"))) == 1
    with sdk.worker(sidecar.address, [flow], message_bytes=-1):
        client.resume(large)
        assert output(client.ended(large)) == 5 << 20
