"""What every workflow does."""

from datetime import UTC, datetime, timedelta

import sdk
from rig import output, refusal, until

RETRY = sdk.RetryPolicy(first_retry_interval=timedelta(milliseconds=10), max_number_of_attempts=3)


def echo(_, value):
    return value


def waiting(ctx, _):
    return (yield ctx.wait_for_external_event("go"))


def test_activities_run_in_sequence_and_in_parallel_and_values_arrive_as_they_were(client, work):
    values = [None, "", 0, False, "naïve \0 🦀", {"deep": [1.5, None]}, *range(300)]

    def flow(ctx, given):
        ctx.set_custom_status("busy")
        first = yield ctx.call_activity(echo, input=given)
        return (yield sdk.when_all([ctx.call_activity(echo, input=value) for value in first]))

    work([flow], [echo])
    state = client.ended(client.start(flow, input=values))
    assert output(state) == values
    assert state.name == "flow" and "busy" in state.serialized_custom_status


def test_an_activity_is_retried_until_it_succeeds_or_its_attempts_run_out(client, work):
    attempts = []

    def flaky(_, succeeds_at):
        attempts.append(succeeds_at)
        if attempts.count(succeeds_at) < succeeds_at:
            raise ValueError("not yet")

    def flow(ctx, _):
        yield ctx.call_activity(flaky, input=3, retry_policy=RETRY)
        yield ctx.call_activity(flaky, input=9, retry_policy=RETRY)

    work([flow], [flaky])
    state = client.ended(client.start(flow))
    assert attempts == [3, 3, 3, 9, 9, 9]
    assert state.runtime_status.name == "FAILED"
    assert "not yet" in state.failure_details.message and state.failure_details.stack_trace


def test_timers_and_scheduled_starts_are_never_early(client, work):
    def flow(ctx, _):
        began = ctx.current_utc_datetime
        yield ctx.create_timer(timedelta(milliseconds=300))
        return [time.replace(tzinfo=UTC).timestamp() for time in (began, ctx.current_utc_datetime)]

    work([flow])
    start_at = datetime.now(UTC) + timedelta(milliseconds=500)
    began, woke = map(
        lambda seconds: datetime.fromtimestamp(seconds, UTC),
        output(client.ended(client.start(flow, start_at=start_at))),
    )
    assert start_at <= began <= woke - timedelta(milliseconds=300)


def test_events_that_come_early_are_kept_in_order_and_beat_a_timeout(client, work):
    def flow(ctx, _):
        seen = []
        for _ in range(3):
            event = ctx.wait_for_external_event("go")
            yield sdk.when_any([event, ctx.create_timer(timedelta(days=30))])
            seen.append(event.get_result())
        return seen

    id = client.start(flow)
    client.send(id, "go", data=1)
    client.send(id, "GO", data=2)
    work([flow])
    client.started(id)
    client.send(id, "go", data=3)
    assert output(client.ended(id)) == [1, 2, 3]


def test_a_child_is_retried_and_its_failure_can_be_caught(client, work):
    attempts = []

    def flaky(_, succeeds_at):
        attempts.append(succeeds_at)
        if len(attempts) < succeeds_at:
            raise ValueError("not yet")
        return "done"

    def child(ctx, succeeds_at):
        return (yield ctx.call_activity(flaky, input=succeeds_at))

    def parent(ctx, _):
        first = yield sdk.call_child(ctx, child, input=2, retry_policy=RETRY)
        try:
            yield sdk.call_child(ctx, child, input=9)
        except sdk.TaskFailedError as error:
            return [first, "not yet" in error.details.message]

    work([parent, child], [flaky])
    assert output(client.ended(client.start(parent))) == ["done", True]


def test_no_event_is_lost_across_continue_as_new(client, work):
    def counter(ctx, seen):
        seen = [*seen, (yield ctx.wait_for_external_event("add"))]
        if len(seen) == 30:
            return seen
        ctx.continue_as_new(seen, save_events=True)

    work([counter])
    id = client.start(counter, input=[])
    # Dapr's client would send no data for a 0.
    for number in range(1, 31):
        client.send(id, "add", data=number)
    assert output(client.ended(id)) == list(range(1, 31))


def test_a_suspended_instance_takes_no_event_until_it_is_resumed(client, work):
    work([waiting])
    id, other = client.start(waiting), client.start(waiting)
    client.started(id)
    client.suspend(id)
    client.suspend(id)
    for each in (id, other):
        client.send(each, "go", data="late")
    client.ended(other)
    assert client.get(id).runtime_status.name == "SUSPENDED"
    client.resume(id)
    assert output(client.ended(id)) == "late"


def test_terminate_and_purge_reach_the_children(client, work):
    def parent(ctx, _):
        yield sdk.call_child(ctx, waiting, instance_id="child")

    work([parent, waiting])
    id = client.start(parent)
    until(lambda: client.get("child"))
    assert refusal(client.purge, id) == "FAILED_PRECONDITION"
    client.terminate(id, output="enough")
    assert client.ended(id).serialized_output == '"enough"'
    assert [client.ended(each).runtime_status.name for each in (id, "child")] == ["TERMINATED"] * 2
    client.purge(id)
    assert [client.get(id), client.get("child")] == [None, None]
    assert refusal(client.send, id, "go") == "NOT_FOUND"


def test_an_id_is_free_again_once_its_instance_has_ended(client, work):
    work([waiting])
    for run in (1, 2):
        client.start(waiting, instance_id="one")
        assert refusal(client.start, waiting, instance_id="one") == "ALREADY_EXISTS"
        client.send("one", "go", data=run)
        assert output(client.ended("one")) == run
