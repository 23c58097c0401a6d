"""Microsoft's SDK, under the names that the tests of both vendors use."""

import contextlib

from durabletask.client import TaskHubGrpcClient
from durabletask.grpc_options import GrpcChannelOptions
from durabletask.task import RetryPolicy, TaskFailedError, when_all, when_any
from durabletask.worker import TaskHubGrpcWorker

__all__ = ["Client", "RetryPolicy", "TaskFailedError", "call_child", "when_all", "when_any", "worker"]


def _connection(address, token=None, tls=False, message_bytes=None):
    return {
        "host_address": address,
        "secure_channel": tls,
        "metadata": token and [("authorization", f"Bearer {token}")],
        "channel_options": GrpcChannelOptions(max_receive_message_length=message_bytes),
    }


class Client(TaskHubGrpcClient):
    def __init__(self, address, **options):
        super().__init__(**_connection(address, **options))

    start = TaskHubGrpcClient.schedule_new_orchestration
    get = TaskHubGrpcClient.get_orchestration_state
    started = TaskHubGrpcClient.wait_for_orchestration_start
    ended = TaskHubGrpcClient.wait_for_orchestration_completion
    send = TaskHubGrpcClient.raise_orchestration_event
    suspend = TaskHubGrpcClient.suspend_orchestration
    resume = TaskHubGrpcClient.resume_orchestration
    terminate = TaskHubGrpcClient.terminate_orchestration
    purge = TaskHubGrpcClient.purge_orchestration


@contextlib.contextmanager
def worker(address, workflows, activities=(), *, interceptors=None, set_up=None, **options):
    with TaskHubGrpcWorker(interceptors=interceptors, **_connection(address, **options)) as worker:
        for workflow in workflows:
            worker.add_orchestrator(workflow)
        for activity in activities:
            worker.add_activity(activity)
        if set_up:
            set_up(worker)
        worker.start()
        yield worker


def call_child(ctx, workflow, **options):
    return ctx.call_sub_orchestrator(workflow, **options)
