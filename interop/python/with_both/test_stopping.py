"""An SDK's instance that is stopped ends at once, and leaves no child to run on unseen."""

import pytest

import sdk
from rig import output, until


def charge(*_):
    return "charged"


def payment(ctx, _):
    yield ctx.call_activity(charge)
    return (yield ctx.wait_for_external_event("go"))


def order(ctx, _):
    return (yield sdk.call_child(ctx, payment, instance_id="payment"))


def has_charged(client, outlast):
    return client.get("payment") and "activity_completed" in outlast.events("payment")


@pytest.fixture
def family(client, work, outlast):
    """The instance `order` waits for its child `payment`, which has charged."""
    work([order, payment], [charge])
    client.start(order, instance_id="order")
    until(lambda: has_charged(client, outlast))


def test_an_instance_that_is_suspended_or_stalled_is_cancelled_at_once(client, sidecar, outlast):
    def wordy(ctx, _):
        yield ctx.call_activity(charge)
        ctx.set_custom_status("x" * (2 << 20))
        yield ctx.wait_for_external_event("go")

    with sdk.worker(sidecar.address, [payment, wordy], [charge]):
        client.started(client.start(payment, instance_id="suspended"))
        client.suspend("suspended")
        client.start(wordy, instance_id="stalled")
        until(lambda: outlast.status("stalled") == "stalled")
    for id in ["suspended", "stalled"]:
        assert outlast.status(id) == id
        assert outlast(f"cancel {id}") == f"{id}: cancelled\n"
        assert client.get(id).runtime_status.name == "TERMINATED"


@pytest.mark.usefixtures("family")
@pytest.mark.parametrize("command", ["cancel", "terminate"])
def test_the_child_of_a_stopped_parent_is_cancelled_and_what_it_did_is_shown(client, outlast, command):
    outlast(f"{command} order")
    client.ended("payment")
    assert outlast.status("payment") == "cancelled"
    assert "step 1, activity charge" in outlast("show payment")
    assert "step 1 of payment, activity charge" in outlast("show order")


@pytest.mark.usefixtures("family")
@pytest.mark.parametrize("through", ["sdk", "command line"])
def test_a_terminate_that_is_not_recursive_lets_the_child_run_on(client, outlast, through):
    if through == "sdk":
        client.terminate("order", recursive=False)
    else:
        outlast("terminate order --spare-children")
    assert client.ended("order").runtime_status.name == "TERMINATED"
    client.send("payment", "go", data="paid")
    assert output(client.ended("payment")) == "paid"


def test_the_child_of_a_parent_that_times_out_is_cancelled(client, work, outlast):
    work([order, payment], [charge])
    outlast("start order --id order --fail-after 5s")
    assert client.ended("order").runtime_status.name == "FAILED"
    client.ended("payment")
    assert outlast.status("payment") == "cancelled"


def test_no_second_child_runs_beside_that_of_a_parent_which_is_retried(client, work, outlast):
    def impatient(ctx, _):
        paying = sdk.call_child(ctx, payment, instance_id="payment")
        if (yield ctx.wait_for_external_event("give up")):
            raise ValueError("too slow")
        return (yield paying)

    work([impatient, payment], [charge])
    outlast("start impatient --id order --attempts 2")
    until(lambda: has_charged(client, outlast))
    client.send("order", "give up", data=True)
    until(lambda: outlast.json("show payment")["execution"] == 1)
    first = outlast.json("history payment --execution 0")["events"]
    assert [event["failure"]["kind"] for event in first if event["type"] == "aborted"] == ["Cancelled"]
    client.send("payment", "go", data="paid")
    client.send("order", "give up", data=False)
    assert output(client.ended("order")) == "paid"
