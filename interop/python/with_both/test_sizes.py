"""Payloads and histories past gRPC's usual 4 MiB."""

import sdk
from rig import output, refusal

MIB = 1 << 20


def blob(_, size):
    return "x" * size


def test_twenty_results_of_a_mebibyte_complete(client, work):
    def flow(ctx, _):
        blobs = yield sdk.when_all([ctx.call_activity(blob, input=MIB) for _ in range(20)])
        yield ctx.call_activity(blob, input=1)
        return sum(map(len, blobs))

    work([flow], [blob], message_bytes=64 * MIB)
    assert output(client.ended(client.start(flow))) == 20 * MIB


def test_an_input_over_the_limit_is_refused_at_the_start(client):
    assert refusal(client.start, "flow", input="x" * 16 * MIB, instance_id="large") == "RESOURCE_EXHAUSTED"
    assert client.get("large") is None


def test_a_result_over_the_limit_fails_only_its_own_task(client, work):
    def flow(ctx, _):
        try:
            yield ctx.call_activity(blob, input=16 * MIB)
        except sdk.TaskFailedError as error:
            return [error.details.message, (yield ctx.call_activity(blob, input=1))]

    work([flow], [blob])
    message, small = output(client.ended(client.start(flow)))
    assert "result" in message and "limit" in message and small == "x"


def test_a_huge_error_message_is_shortened(client, work):
    def shout(_, size):
        raise ValueError("\0" + "x" * size)

    def flow(ctx, _):
        try:
            yield ctx.call_activity(shout, input=5 * MIB)
        except sdk.TaskFailedError as error:
            return [error.details.error_type, len(error.details.message)]

    work([flow], [shout])
    kind, length = output(client.ended(client.start(flow)))
    assert kind.endswith("ValueError") and 1000 < length <= 32 * 1024
