"""What only Dapr has: patches, named versions, app ids, rerun and listing."""

from datetime import timedelta

from dapr.ext.workflow import WorkflowHistoryEventType

import sdk
from rig import BIN, Process, output, until


def echo(_, value):
    return value


def status(client, id):
    return client.get(id).runtime_status.name


def unpatched(ctx, _):
    yield ctx.wait_for_external_event("go")
    return "old"


def patched(ctx, _):
    is_patched = ctx.is_patched("faster")
    yield ctx.wait_for_external_event("go")
    return "new" if is_patched else "old"


def deploy(sidecar, code):
    return sdk.worker(
        sidecar.address, [], set_up=lambda runtime: runtime.register_workflow(fresh(code), name="flow")
    )


def deploy_versions(sidecar, *versions):
    def set_up(runtime):
        for version in versions:

            def flow(ctx, _, version=version):
                yield ctx.wait_for_external_event("go")
                return version

            runtime.register_versioned_workflow(
                flow, name="flow", version_name=version, is_latest=version == versions[-1]
            )

    return sdk.worker(sidecar.address, [], set_up=set_up)


def fresh(code):
    return lambda ctx, value: code(ctx, value)


def begun(client):
    return client.started(client.start("flow")).instance_id


def finish(client, id):
    client.send(id, "go")
    return output(client.ended(id))


def test_an_instance_keeps_its_side_of_a_patch_and_stalls_on_code_that_lacks_it(sidecar, client):
    with deploy(sidecar, unpatched):
        old = begun(client)
    with deploy(sidecar, patched):
        new = begun(client)
        assert finish(client, old) == "old"
    with deploy(sidecar, unpatched):
        client.send(new, "go")
        until(lambda: status(client, new) == "STALLED")
    with deploy(sidecar, patched):
        assert output(client.ended(new)) == "new"


def test_an_instance_keeps_its_named_version_and_stalls_while_that_is_missing(sidecar, client):
    with deploy_versions(sidecar, "v1"):
        old = begun(client)
    with deploy_versions(sidecar, "v2"):
        client.send(old, "go")
        until(lambda: status(client, old) == "STALLED")
        assert client.get_workflow_history(old)[-1].event_type == WorkflowHistoryEventType.EXECUTION_STALLED
    with deploy_versions(sidecar, "v1", "v2"):
        assert [output(client.ended(old)), finish(client, begun(client))] == ["v1", "v2"]


def test_an_app_id_sends_activities_children_and_starts_to_that_app(serve, keep):
    def flow(ctx, _):
        here = yield ctx.call_activity("where")
        there = yield ctx.call_activity("where", app_id="bank")
        return [here, there, (yield ctx.call_child_workflow("ask", app_id="bank"))]

    def app(name):
        def where(*_):
            return name

        def ask(ctx, _):
            return (yield ctx.call_activity("where"))

        address = serve("--app-id", name).address
        keep(sdk.worker(address, [flow, ask], [where]))
        return keep(sdk.Client(address))

    shop, _ = app("shop"), app("bank")
    assert output(shop.ended(shop.start("flow"))) == ["shop", "bank", "bank"]
    assert output(shop.ended(shop.start("ask", app_id="bank"), app_id="bank")) == "bank"


def test_a_wait_with_a_timeout_ends_with_that_error(client, work):
    def flow(ctx, _):
        try:
            yield ctx.wait_for_external_event("go", timeout=timedelta(milliseconds=50))
        except TimeoutError:
            return "nobody came"

    work([flow])
    assert output(client.ended(client.start(flow))) == "nobody came"


def test_a_rerun_begins_at_a_step_with_a_new_input_and_both_are_listed(client, work):
    def flow(ctx, _):
        return [(yield ctx.call_activity(echo, input="a")), (yield ctx.call_activity(echo, input="b"))]

    work([flow], [echo])
    client.ended(client.start(flow, instance_id="first"))
    steps = [event.event_id for event in client.get_workflow_history("first") if event.is_rerunnable]
    again = client.rerun_workflow_from_event("first", steps[1], new_instance_id="again", input="c")
    assert output(client.ended(again)) == ["a", "c"]
    assert sorted(client.iter_workflow_instance_ids(page_size=1)) == ["again", "first"]


def test_a_worker_with_no_filter_shares_a_hub_with_rust(store, client, keep, work):
    def python_step(_, languages):
        return [*languages, "Python"]

    def javascript_flow(ctx, languages):
        return (yield ctx.call_activity("rust_step", input=languages))

    keep(Process(BIN / "examples/polyglot", store))
    # Once Rust has begun this, its names are on the roster.
    id = client.started(client.start("rust_flow", input=[])).instance_id
    work([javascript_flow], [python_step])
    assert output(client.ended(id)) == ["Python", "Rust"]


def test_a_rerun_from_a_childs_step_starts_a_child_of_its_own(client, work):
    def child(ctx, _):
        return ctx.instance_id

    def flow(ctx, _):
        yield ctx.call_activity(echo, input="a")
        return (yield ctx.call_child_workflow(child))

    work([flow, child], [echo])
    assert output(client.ended(client.start(flow, instance_id="first"))).startswith("first:")
    steps = [event.event_id for event in client.get_workflow_history("first") if event.is_rerunnable]
    again = client.rerun_workflow_from_event("first", steps[1], new_instance_id="again")
    assert output(client.ended(again)).startswith("again:")
