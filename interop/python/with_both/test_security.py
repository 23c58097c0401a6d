"""Tokens and TLS. Microsoft's SDK shows the token as `authorization`, and Dapr's as `dapr-api-token`."""

import sdk
from rig import output, refusal


def flow(_, value):
    return value


def test_a_workflow_runs_over_tls_with_the_token_and_nothing_gets_in_without_both(serve, keep, tls_flags):
    address = serve("--token", "s3cret", *tls_flags).address
    keep(sdk.worker(address, [flow], token="s3cret", tls=True))
    client = keep(sdk.Client(address, token="s3cret", tls=True))
    assert output(client.ended(client.start(flow, input=1))) == 1
    for token in (None, "wrong"):
        assert refusal(keep(sdk.Client(address, token=token, tls=True)).start, flow) == "UNAUTHENTICATED"
    assert refusal(keep(sdk.Client(address, token="s3cret")).start, flow) == "UNAVAILABLE"
