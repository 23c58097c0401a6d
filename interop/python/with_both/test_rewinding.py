"""A rewind, a restart and a rerun neither forget nor repeat what an SDK's instance has done."""

import contextlib
import re
from collections import Counter
from datetime import datetime, timedelta

import pytest

import sdk
from rig import output, until


def thrice(pause=timedelta(milliseconds=10)):
    return sdk.RetryPolicy(first_retry_interval=pause, max_number_of_attempts=3)


class Shop:
    """Counts the runs of the activity `do` by its input, and fails as many as `failures` has left."""

    def __init__(self):
        self.runs, self.failures, self.message = Counter(), Counter(), "not yet"

        def do(_, what):
            self.runs[what] += 1
            if self.failures[what] > 0:
                self.failures[what] -= 1
                raise ValueError(self.message)
            return what

        self.do = do


@pytest.fixture
def shop():
    return Shop()


def fail(client, flow):
    """Runs `flow` under the id `order`, until it has failed."""
    assert client.ended(client.start(flow, instance_id="order")).runtime_status.name == "FAILED"


def steps(listed):
    return [(step["instance"], step["step"]) for step in listed]


def test_a_caught_failure_with_no_message_is_not_taken_for_the_cause(client, work, outlast, shop):
    bugs = ["the invoice is wrong"]

    def flow(ctx, _):
        try:
            yield ctx.call_activity(shop.do, input="discount")
        except sdk.TaskFailedError:
            ctx.set_custom_status("full price")
        yield ctx.call_activity(shop.do, input="charge")
        yield ctx.call_activity(shop.do, input="ship")
        if bugs:
            raise ValueError(bugs[0])
        return "done"

    shop.failures["discount"], shop.message = 1, ""
    work([flow], [shop.do])
    fail(client, flow)
    bugs.clear()
    outlast("rewind order")
    assert output(client.ended("order")) == "done"
    assert shop.runs == {"discount": 1, "charge": 1, "ship": 1}


def test_a_step_that_was_built_on_a_failure_is_forgotten_only_by_force(client, work, outlast, shop):
    def flow(ctx, _):
        try:
            return (yield ctx.call_activity(shop.do, input="ship"))
        except sdk.TaskFailedError:
            yield ctx.call_activity(shop.do, input="notify")
            raise

    shop.failures["ship"] = 1
    work([flow], [shop.do])
    fail(client, flow)
    plan = outlast.json("rewind order --dry-run")
    assert (plan["again"], plan["forgotten"]) == ([], [])
    outlast("rewind order")
    assert client.ended("order").runtime_status.name == "FAILED"
    assert shop.runs == {"ship": 1, "notify": 1}

    assert "(step 2)" in outlast("rewind order --step 1", code=4)
    outlast("rewind order --step 1 --force")
    assert output(client.ended("order")) == "ship"
    assert shop.runs == {"ship": 2, "notify": 1}


def test_a_call_that_used_its_attempts_gets_them_all_again(client, work, outlast, shop):
    def flow(ctx, _):
        yield ctx.call_activity(shop.do, input="charge")
        return (yield ctx.call_activity(shop.do, input="ship", retry_policy=thrice()))

    shop.failures["ship"] = 8
    work([flow], [shop.do])
    fail(client, flow)
    outlast("rewind order")
    assert client.ended("order").runtime_status.name == "FAILED"
    assert shop.runs == {"charge": 1, "ship": 6}
    outlast("rewind order")
    assert output(client.ended("order")) == "ship"
    assert shop.runs == {"charge": 1, "ship": 9}


def test_a_call_with_no_input_gets_all_its_attempts_again(client, work, outlast, shop):
    def ship(ctx, _):
        return shop.do(ctx, "ship")

    def flow(ctx, _):
        return (yield ctx.call_activity(ship, retry_policy=thrice()))

    shop.failures["ship"] = 5
    work([flow], [ship])
    fail(client, flow)
    outlast("rewind order")
    assert (output(client.ended("order")), shop.runs) == ("ship", {"ship": 6})


def test_a_childs_call_that_was_between_attempts_gets_them_all_again(client, work, outlast, shop, gate):
    pauses = [timedelta(hours=1)]

    def label(ctx, _):
        gate.wait()
        return shop.do(ctx, "label")

    def child(ctx, _):
        yield ctx.call_activity(shop.do, input="pack")
        shipping = ctx.call_activity(shop.do, input="ship", retry_policy=thrice(*pauses))
        return [(yield ctx.call_activity(label)), (yield shipping)]

    def flow(ctx, _):
        yield ctx.call_activity(shop.do, input="charge")
        return (yield sdk.call_child(ctx, child, instance_id="parcel"))

    shop.failures.update(ship=3, label=1)
    work([flow, child], [shop.do, label])
    client.start(flow, instance_id="order")
    until(lambda: shop.runs["ship"] and "timer_created" in outlast.events("parcel"))
    gate.set()
    assert client.ended("order").runtime_status.name == "FAILED"
    pauses.clear()
    outlast("rewind order")
    assert output(client.ended("order")) == ["label", "ship"]
    assert shop.runs == {"charge": 1, "pack": 1, "label": 2, "ship": 4}


def test_parallel_calls_each_get_their_attempts_again_and_a_finished_one_is_kept(client, work, outlast, shop):
    def flow(ctx, _):
        names = ["charge", "ship", "label"]
        calls = [ctx.call_activity(shop.do, input=name, retry_policy=thrice()) for name in names]
        for call in calls:
            with contextlib.suppress(sdk.TaskFailedError):
                yield call
        return [call.get_result() for call in calls]

    shop.failures.update(charge=1, ship=5, label=5)
    work([flow], [shop.do])
    fail(client, flow)
    outlast("rewind order")
    assert output(client.ended("order")) == ["charge", "ship", "label"]
    assert shop.runs == {"charge": 2, "ship": 6, "label": 6}


def test_a_call_that_was_running_at_the_failure_is_not_sent_again(client, work, outlast, shop, gate):
    def charge(ctx, _):
        shop.do(ctx, "charge")
        gate.wait()

    def ship(ctx, _):
        until(lambda: shop.runs["charge"])
        return shop.do(ctx, "ship")

    def flow(ctx, _):
        charging = ctx.call_activity(charge)
        shipped = yield ctx.call_activity(ship)
        yield charging
        return shipped

    shop.failures["ship"] = 1
    work([flow], [charge, ship])
    fail(client, flow)
    outlast("rewind order")
    gate.set()
    assert output(client.ended("order")) == "ship"
    assert shop.runs == {"charge": 1, "ship": 2}


def test_a_timer_that_beat_an_event_gets_its_time_again(client, sidecar, outlast):
    def flow(ctx, _):
        approval = ctx.wait_for_external_event("go")
        if (yield sdk.when_any([ctx.create_timer(timedelta(seconds=1)), approval])) is not approval:
            raise TimeoutError("nobody came")

    with sdk.worker(sidecar.address, [flow]):
        fail(client, flow)
    failed_at = datetime.fromisoformat(outlast.json("show order")["ended_at"])
    step = re.search(r"outlast rewind --step (\d+) order", outlast("show order"))[1]
    outlast(f"rewind order --step {step}")
    timer = outlast.json("history order")["events"][-1]
    assert datetime.fromisoformat(timer["due_at"]) >= failed_at + timedelta(seconds=0.9)


def test_a_child_that_used_its_attempts_goes_on_where_it_failed(client, work, outlast, shop):
    _, child = family(shop)

    def flow(ctx, _):
        return (yield sdk.call_child(ctx, child, retry_policy=thrice()))

    shop.failures["ship"] = 3
    work([flow, child], [shop.do])
    fail(client, flow)
    assert shop.runs == {"pack": 3, "ship": 3}
    outlast("rewind order")
    assert output(client.ended("order")) == "ship"
    assert shop.runs == {"pack": 3, "ship": 4}


def test_a_rewind_waits_for_the_restart_of_a_child_that_used_its_attempts(client, work, outlast, shop):
    def child(ctx, _):
        yield ctx.call_activity(shop.do, input="ship")
        return (yield ctx.wait_for_external_event("go"))

    def flow(ctx, _):
        return (yield sdk.call_child(ctx, child, instance_id="parcel", retry_policy=thrice()))

    shop.failures["ship"] = 3
    work([flow, child], [shop.do])
    fail(client, flow)
    outlast("restart parcel")
    outlast("rewind order")
    until(lambda: outlast.events("order")[-1] == "turn_started")
    client.send("parcel", "go", data="delivered")
    assert (output(client.ended("order")), shop.runs) == ("delivered", {"ship": 4})


def family(shop):
    """A parent that charges and calls a child, which packs and ships. The SDK chooses the child's id."""

    def child(ctx, _):
        yield ctx.call_activity(shop.do, input="pack")
        return (yield ctx.call_activity(shop.do, input="ship"))

    def flow(ctx, _):
        yield ctx.call_activity(shop.do, input="charge")
        return (yield sdk.call_child(ctx, child))

    return [flow, child]


def child_of(outlast, id):
    events = outlast.json(f"history {id}")["events"]
    return next(event["instance"] for event in events if event["type"] == "child_scheduled")


@pytest.mark.parametrize("failures", [0, 1])
def test_a_parent_is_rerun_from_its_childs_step(client, work, outlast, shop, failures):
    shop.failures["ship"] = failures
    work(family(shop), [shop.do])
    client.ended(client.start("flow", instance_id="order"))
    outlast("rerun order --step 2 --new-id copy")
    assert output(client.ended("copy")) == "ship"
    assert shop.runs == {"charge": 1, "pack": 2, "ship": 2}


def test_a_parent_that_is_rewound_takes_the_result_of_its_restarted_child(client, work, outlast, shop):
    shop.failures["ship"] = 1
    work(family(shop), [shop.do])
    fail(client, "flow")
    child = child_of(outlast, "order")
    assert steps(outlast.json("rewind order --dry-run")["again"]) == [("order", 2), (child, 2)]
    outlast(f"restart {child} --wait")
    outlast("rewind order")
    assert output(client.ended("order")) == "ship"
    assert shop.runs == {"charge": 1, "pack": 2, "ship": 2}


def test_a_child_that_charged_and_was_terminated_pays_once(client, work, outlast, shop):
    def child(ctx, _):
        yield ctx.call_activity(shop.do, input="charge")
        return (yield ctx.wait_for_external_event("go"))

    def flow(ctx, _):
        return (yield sdk.call_child(ctx, child, instance_id="payment"))

    work([flow, child], [shop.do])
    client.start(flow, instance_id="order")
    until(lambda: shop.runs["charge"] and "activity_completed" in outlast.events("payment"))
    client.terminate("payment")
    assert client.ended("order").runtime_status.name == "FAILED"
    outlast("rewind order")
    until(lambda: outlast.status("payment") == "running")
    client.send("payment", "go", data="paid")
    assert (output(client.ended("order")), shop.runs) == ("paid", {"charge": 1})
