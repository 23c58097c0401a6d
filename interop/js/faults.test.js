// Sidecars that stop or die, and several on one store. Dapr's SDKs send no token back with a result.

const assert = require("node:assert/strict");
const grpc = require("@grpc/grpc-js");

const { range, suite, until } = require("./rig");
const sdks = require("./sdks");

// Five steps in sequence. The third waits until `open` is called.
function gated() {
  const job = { starts: [] };
  const gate = new Promise((resolve) => (job.open = resolve));
  async function step(_, number) {
    job.starts.push(number);
    if (number === 3) await gate;
    return number;
  }
  async function* flow(ctx) {
    const results = [];
    for (const number of [1, 2, 3, 4, 5]) results.push(yield ctx.callActivity("step", number));
    return results;
  }
  return Object.assign(job, { workflows: { flow }, activities: { step } });
}

// Gets to the third step on the first of two sidecars, and then sends new connections to the second.
async function midRun(rig, settings) {
  const [first, second, job] = [await rig.serve(settings), await rig.serve(), gated()];
  const [balancer, client] = [await rig.balance(first), rig.client(second)];
  await rig.work(balancer, job);
  const id = await client.start("flow");
  await until(() => job.starts.includes(3));
  balancer.target = second;
  return { first, second, job, output: () => client.output(id) };
}

suite("faults", {
  async "SIGTERM waits for a running activity, and the worker moves to another sidecar"(rig) {
    const { first, job, output } = await midRun(rig, { flags: ["--shutdown-grace", "10m"] });
    first.child.kill("SIGTERM");
    await until(async () => (await fetch(`http://${first.http}/readyz`)).status === 503);
    job.open();
    assert.deepEqual(await first.exited, [0, null]);
    assert.deepEqual(await output(), [1, 2, 3, 4, 5]);
    assert.deepEqual(job.starts, [1, 2, 3, 4, 5]);
  },

  async "a killed sidecar loses nothing, and no recorded step runs again"(rig, sdk) {
    const { first, second, job, output } = await midRun(rig, { lease: "6s" });
    first.child.kill("SIGKILL");
    // That worker gives up for good if its first connection breaks.
    if (sdk === sdks.dapr) await rig.work(second, job);
    await until(() => job.starts.length > 3);
    job.open();
    assert.deepEqual(await output(), [1, 2, 3, 4, 5]);
    assert.deepEqual(job.starts, [1, 2, 3, 3, 4, 5]);
  },

  async "the work of a cut stream is delivered again, and a second result is harmless"(rig, sdk) {
    const [sidecar, job] = [await rig.serve(), gated()];
    const [balancer, client] = [await rig.balance(sidecar), rig.client(sidecar)];
    await rig.work(balancer, job);
    const id = await client.start("flow");
    await until(() => job.starts.includes(3));
    balancer.cut();
    if (sdk === sdks.dapr) await rig.work(sidecar, job);
    await until(() => job.starts.length > 3);
    job.open();
    assert.deepEqual(await client.output(id), [1, 2, 3, 4, 5]);
    assert.deepEqual(job.starts, [1, 2, 3, 3, 4, 5]);
  },

  async "results may go to another sidecar"(rig, sdk) {
    const [first, second, methods] = [await rig.serve(), await rig.serve(), new Set()];
    const elsewhere = new grpc.Channel(second.address, grpc.credentials.createInsecure(), {});
    function callInvocationTransformer(call) {
      if (!call.methodDefinition.path.includes("/Complete")) return call;
      methods.add(call.methodDefinition.path);
      return { ...call, channel: elsewhere };
    }
    let starts = 0;
    async function* flow(ctx) {
      return yield sdk.all(ctx, range(5).map((number) => ctx.callActivity("step", [number])));
    }
    const code = { workflows: { flow }, activities: { step: (_, value) => (starts++, value) } };
    await rig.work(first, code, { channel: { callInvocationTransformer } });
    const client = rig.client(first);
    for (const output of await Promise.all(range(10).map(() => client.output(client.start("flow"))))) {
      assert.deepEqual(output.flat(), range(5));
    }
    assert.deepEqual([starts, methods.size], [50, 2]);
    elsewhere.close();
  },
});
