"""Workers and sidecars that break, freeze, stop or die, and several sidecars on one store."""

import signal
import sys
import threading
import urllib.error
import urllib.request

import grpc

import sdk
from rig import Balancer, Process, output, until


def fan_out(ctx, count):
    return (yield sdk.when_all([ctx.call_activity("step", input=number) for number in range(count)]))


def stuck_until(gate):
    """An activity that waits at the gate and then says that it is late, and the list of its starts."""
    starts = []

    def step(_, number):
        starts.append(number)
        gate.wait()
        return "late"

    return step, starts


def step(_, number):
    return number


def test_a_cut_stream_gives_its_work_to_another_and_its_worker_comes_back(sidecar, client, keep, gate):
    balancer, (stuck, starts) = keep(Balancer(sidecar)), stuck_until(gate)
    keep(sdk.worker(balancer.address, [fan_out], [stuck]))
    # More than the worker has threads for, so that some are only buffered.
    id = client.start(fan_out, input=60)
    until(lambda: starts)
    with sdk.worker(sidecar.address, [fan_out], [step]):
        balancer.refuses = True
        balancer.cut()
        assert output(client.ended(id)) == list(range(60))
    balancer.refuses = False
    gate.set()
    assert output(client.ended(client.start(fan_out, input=1))) == ["late"]
    assert output(client.get(id)) == list(range(60))


def test_a_frozen_worker_loses_its_work(sidecar, client, keep, work):
    frozen = keep(Process(sys.executable, __file__, sidecar.address))
    id = client.start(fan_out, input=1)
    assert frozen.stdout.readline() == "busy\n"
    frozen.send_signal(signal.SIGSTOP)
    work([fan_out], [step])
    assert output(client.ended(id)) == [0]


def test_a_killed_sidecar_loses_nothing_and_no_recorded_step_runs_again(serve, keep, gate):
    first, second, starts = serve(lease="6s"), serve(), []

    def slow(_, number):
        starts.append(number)
        if number == 2:
            gate.wait()
        return number

    def flow(ctx, _):
        results = []
        for number in range(5):
            results.append((yield ctx.call_activity(slow, input=number)))
        return results

    balancer, client = keep(Balancer(first)), keep(sdk.Client(second.address))
    keep(sdk.worker(balancer.address, [flow], [slow]))
    id = client.start(flow)
    until(lambda: 2 in starts)
    balancer.target = second
    first.kill()
    until(lambda: starts.count(2) > 1)
    gate.set()
    assert output(client.ended(id)) == [0, 1, 2, 3, 4]
    assert [number for number in starts if number != 2] == [0, 1, 3, 4]


def test_sigterm_waits_for_a_running_activity_and_then_exits_with_success(serve, keep, gate):
    first, second, (stuck, starts) = serve("--shutdown-grace", "10m"), serve(), stuck_until(gate)
    balancer, client = keep(Balancer(first)), keep(sdk.Client(second.address))
    keep(sdk.worker(balancer.address, [fan_out], [stuck]))
    id = client.start(fan_out, input=1)
    until(lambda: starts)
    balancer.target = second
    first.terminate()
    until(lambda: readiness(first) == 503)
    gate.set()
    assert first.wait() == 0
    assert (output(client.ended(id)), starts) == (["late"], [0])


def readiness(sidecar):
    try:
        return urllib.request.urlopen(f"http://{sidecar.http}/readyz").status
    except urllib.error.HTTPError as error:
        return error.code


class ResultsElsewhere(grpc.UnaryUnaryClientInterceptor):
    """Sends every result over another channel, as a load balancer might."""

    def __init__(self, channel):
        self.channel, self.methods = channel, set()

    def intercept_unary_unary(self, proceed, call, request):
        if "/Complete" not in call.method:
            return proceed(call, request)
        self.methods.add(call.method)
        return self.channel.unary_unary(call.method).future(request.SerializeToString())


def test_results_may_go_to_another_sidecar(serve, client, keep, work):
    starts, elsewhere = [], ResultsElsewhere(keep(grpc.insecure_channel(serve().address)))

    def step(_, number):
        starts.append(number)
        return number

    work([fan_out], [step], interceptors=[elsewhere])
    for id in [client.start(fan_out, input=5) for _ in range(10)]:
        assert output(client.ended(id)) == list(range(5))
    assert (len(starts), len(elsewhere.methods)) == (50, 2)


def run_the_worker_to_freeze(address):
    def step(*_):
        print("busy", flush=True)
        threading.Event().wait()

    with sdk.worker(address, [fan_out], [step]):
        threading.Event().wait()


if __name__ == "__main__":
    run_the_worker_to_freeze(sys.argv[1])
