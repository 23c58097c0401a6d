"""Dapr's high-level API, under the names that the tests of both vendors use."""

import contextlib
from unittest import mock

from dapr.conf import settings
from dapr.ext.workflow import (
    DaprWorkflowClient,
    RetryPolicy,
    TaskFailedError,
    WorkflowRuntime,
    when_all,
    when_any,
)

__all__ = ["Client", "RetryPolicy", "TaskFailedError", "call_child", "when_all", "when_any", "worker"]


@contextlib.contextmanager
def _connection(address, token=None, tls=False, message_bytes=None):
    host, port = address.split(":")
    with mock.patch.object(settings, "DAPR_API_TOKEN", token):
        yield {
            "host": f"https://{host}" if tls else host,
            "port": port,
            "max_grpc_message_length": message_bytes,
        }


class Client(DaprWorkflowClient, contextlib.AbstractContextManager):
    def __init__(self, address, **options):
        with _connection(address, **options) as connection:
            super().__init__(**connection)

    def __exit__(self, *_):
        self.close()

    start = DaprWorkflowClient.schedule_new_workflow
    get = DaprWorkflowClient.get_workflow_state
    started = DaprWorkflowClient.wait_for_workflow_start
    ended = DaprWorkflowClient.wait_for_workflow_completion
    send = DaprWorkflowClient.raise_workflow_event
    suspend = DaprWorkflowClient.pause_workflow
    resume = DaprWorkflowClient.resume_workflow
    terminate = DaprWorkflowClient.terminate_workflow
    purge = DaprWorkflowClient.purge_workflow


@contextlib.contextmanager
def worker(address, workflows, activities=(), *, interceptors=None, set_up=None, **options):
    with _connection(address, **options) as connection:
        runtime = WorkflowRuntime(interceptors=interceptors, **connection)
    # The SDK marks a function as it registers it, and refuses one that has the mark.
    for function in [*workflows, *activities]:
        function.__dict__.clear()
    for workflow in workflows:
        runtime.register_workflow(workflow)
    for activity in activities:
        runtime.register_activity(activity)
    if set_up:
        set_up(runtime)
    runtime.start()
    try:
        yield runtime
    finally:
        runtime.shutdown()


def call_child(ctx, workflow, **options):
    return ctx.call_child_workflow(workflow, **options)
