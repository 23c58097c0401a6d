"""The example for Azure Functions, called as its JSON files say, with Microsoft's own messages."""

import base64
import http.client
import json
import os
import socket

from durabletask.internal import helpers
from durabletask.internal import orchestrator_service_pb2 as pb

from rig import BIN, ROOT, Process, until

APP = ROOT / "server/examples/azure_functions"


def test_the_example_greets_and_counts(keep):
    program = json.loads((APP / "host.json").read_text())["customHandler"]["description"][
        "defaultExecutablePath"
    ]
    # Bound and not listening, so that the port is no one else's, and the handler can still take it.
    holder = keep(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    address = holder.getsockname()
    keep(
        Process(
            BIN / "examples" / program, env={**os.environ, "FUNCTIONS_CUSTOMHANDLER_PORT": str(address[1])}
        )
    )
    until(lambda: keep(socket.socket()).connect_ex(address) == 0)

    def invoke(function, trigger, value, **metadata):
        (binding,) = json.loads((APP / function / "function.json").read_text())["bindings"]
        assert binding["type"] == trigger
        connection = http.client.HTTPConnection(*address)
        connection.request(
            "POST", f"/{function}", json.dumps({"Data": {binding["name"]: value}, "Metadata": metadata})
        )
        with connection.getresponse() as response:
            assert response.status == 200
            return json.load(response)["ReturnValue"]

    def exchange(function, trigger, request, reply):
        quoted = json.dumps(base64.b64encode(request.SerializeToString()).decode())
        return reply.FromString(base64.b64decode(invoke(function, trigger, quoted)))

    past, states = [], {}
    news = helpers.new_execution_started_event("tour", "a", json.dumps(["Tokyo", "Lagos", "Tokyo"]))
    while True:
        new = [helpers.new_orchestrator_started_event(), news]
        request = pb.OrchestratorRequest(instanceId="a", pastEvents=past, newEvents=new)
        (action,) = exchange("tour", "orchestrationTrigger", request, pb.OrchestratorResponse).actions
        if action.HasField("scheduleTask"):
            name, text = action.scheduleTask.name, action.scheduleTask.input.value
            result = invoke(name, "activityTrigger", text, data=text, instanceId="a")
            past += [*new, helpers.new_task_scheduled_event(action.id, name)]
            news = helpers.new_task_completed_event(action.id, json.dumps(result))
        elif action.HasField("sendEvent"):
            entity, sent = action.sendEvent.instance.instanceId, json.loads(action.sendEvent.data.value)
            operations = [pb.OperationRequest(operation=sent["op"], requestId=sent["id"])]
            batch = pb.EntityBatchRequest(
                instanceId=entity, entityState=states.get(entity), operations=operations
            )
            done = exchange(entity.split("@")[1], "entityTrigger", batch, pb.EntityBatchResult)
            states[entity] = done.entityState
            event = pb.EventSentEvent(
                instanceId=entity, name=action.sendEvent.name, input=action.sendEvent.data
            )
            past += [*new, pb.HistoryEvent(eventId=action.id, eventSent=event)]
            news = helpers.new_event_raised_event(
                sent["id"], json.dumps({"result": done.results[0].success.result.value})
            )
        else:
            break
    assert json.loads(action.completeOrchestration.result.value) == [
        "Hello, Tokyo! This is visit 1.",
        "Hello, Lagos! This is visit 1.",
        "Hello, Tokyo! This is visit 2.",
    ]
