"""Entities, which only Microsoft's SDK has."""

from durabletask.entities import EntityInstanceId

import sdk
from rig import output, until

ADA, BEN = EntityInstanceId("account", "ada"), EntityInstanceId("account", "ben")


def account(ctx, amount):
    balance = ctx.get_state(int, 0)
    if ctx.operation == "set":
        if amount < 0:
            raise ValueError("overdrawn")
        ctx.set_state(amount)
    return balance


def with_accounts(worker):
    worker.add_entity(account)


def balances(client):
    return [found and int(found.get_state(int)) for found in map(client.get_entity, (ADA, BEN))]


def test_transfers_under_locks_lose_no_update(client, work):
    def transfer(ctx, _):
        with (yield ctx.lock_entities([BEN, ADA])):
            for entity, change in ((ADA, -1), (BEN, 1)):
                yield ctx.call_entity(entity, "set", (yield ctx.call_entity(entity, "get")) + change)

    client.signal_entity(ADA, "set", 10)
    for _ in range(2):
        work([transfer], set_up=with_accounts)
    for id in [client.start(transfer) for _ in range(8)]:
        output(client.ended(id))
    assert balances(client) == [2, 8]


def test_a_failure_reaches_the_caller_and_a_terminated_holder_lets_go(client, work):
    def hold(ctx, _):
        with (yield ctx.lock_entities([ADA])):
            try:
                yield ctx.call_entity(ADA, "set", -1)
            except sdk.TaskFailedError as error:
                ctx.set_custom_status(error.details.message)
            yield ctx.wait_for_external_event("never")

    work([hold], set_up=with_accounts)
    client.signal_entity(ADA, "set", 1)
    id = client.start(hold)
    assert "overdrawn" in until(lambda: client.get(id).serialized_custom_status)
    client.signal_entity(ADA, "set", 2)
    until(lambda: client.get_entity(ADA).backlog_queue_size)
    assert balances(client) == [1, None]
    client.terminate(id)
    until(lambda: balances(client) == [2, None])
