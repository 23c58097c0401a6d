// What every workflow does.

const assert = require("node:assert/strict");
const { status } = require("@grpc/grpc-js");

const { PATIENCE, Status, range, suite, until } = require("./rig");

const MIB = 1 << 20;

async function* waiting(ctx) {
  return yield ctx.waitForExternalEvent("go");
}

suite("basics", {
  async "activities run in sequence and in parallel, and values arrive as they were"(rig, sdk) {
    // More than `@dapr/dapr` would hold at once.
    const values = ["naïve \0 🦀", { deep: [1.5, null] }, ...range(300).map((number) => [number])];
    async function* flow(ctx, given) {
      const first = yield ctx.callActivity("echo", given);
      return yield sdk.all(ctx, first.map((value) => ctx.callActivity("echo", value)));
    }
    const client = await rig.run({ workflows: { flow }, activities: { echo: (_, value) => value } });
    assert.deepEqual(await client.output(client.start("flow", values)), values);
  },

  async "a failure can be caught and retried, and fails the instance otherwise"(rig, sdk) {
    let attempts = 0;
    function flaky() {
      throw new Error(`attempt ${++attempts}`);
    }
    async function* flow(ctx) {
      try {
        yield ctx.callActivity("flaky");
      } catch {
        yield ctx.callActivity("flaky");
      }
    }
    const client = await rig.run({ workflows: { flow }, activities: { flaky } });
    const state = await client.ended(await client.start("flow"));
    assert.equal(state.runtimeStatus, Status.FAILED);
    assert.match(sdk.failure(state), /attempt 2/);
  },

  async "the clock is the present, and a timer is never early"(rig, sdk) {
    async function* flow(ctx) {
      const began = sdk.now(ctx).getTime();
      yield ctx.createTimer(new Date(began + 1000));
      return [began, sdk.now(ctx).getTime()];
    }
    const [client, before] = [await rig.run({ workflows: { flow } }), Date.now()];
    const [began, woke] = await client.output(client.start("flow"));
    assert.ok(before <= began && began + 1000 <= woke, `${[before, began, woke]}`);
  },

  async "an event beats a timeout"(rig, sdk) {
    async function* flow(ctx) {
      const event = ctx.waitForExternalEvent("go");
      yield sdk.any(ctx, [event, ctx.createTimer(3600)]);
      return event.getResult();
    }
    const client = await rig.run({ workflows: { flow } });
    const id = await client.start("flow");
    await client.send(id, "go", "yes");
    assert.equal(await client.output(id), "yes");
  },

  async "children nest"(rig, sdk) {
    async function* sum(ctx, { upTo }) {
      return { total: upTo && upTo + (yield sdk.child(ctx, "sum", { upTo: upTo - 1 })).total };
    }
    const client = await rig.run({ workflows: { sum } });
    assert.deepEqual(await client.output(client.start("sum", { upTo: 4 })), { total: 10 });
  },

  async "no event is lost across continue-as-new"(rig, sdk) {
    async function* counter(ctx, before) {
      const seen = [...before, yield ctx.waitForExternalEvent("add")];
      return seen.length === 30 ? seen : ctx.continueAsNew(seen, true);
    }
    const client = await rig.run({ workflows: { counter } });
    const [id, numbers] = [await client.start("counter", []), range(30).map((number) => number + 1)];
    for (const number of numbers) {
      // That SDK drops an event that no wait is open for, once a wait for its name has ended.
      const isReady = async () => JSON.parse((await client.get(id, true)).serializedInput).length === number - 1;
      if (sdk.name === "@dapr/durabletask-js") await until(isReady);
      await client.send(id, "add", number);
    }
    assert.deepEqual(await client.output(id), numbers);
  },

  async "a suspended instance takes no event until it is resumed"(rig) {
    const client = await rig.run({ workflows: { waiting } });
    const [id, other] = [await client.start("waiting"), await client.start("waiting")];
    await client.started(id);
    await client.suspend(id);
    for (const each of [id, other]) await client.send(each, "go", "late");
    await client.ended(other);
    assert.equal((await client.get(id)).runtimeStatus, Status.SUSPENDED);
    await client.resume(id);
    assert.equal(await client.output(id), "late");
  },

  async "an id is taken until its instance is terminated, and a purge removes it"(rig) {
    const client = await rig.run({ workflows: { waiting } });
    await client.started(await client.start("waiting", null, "one"));
    await assert.rejects(client.start("waiting", null, "one"), { code: status.ALREADY_EXISTS });
    await client.terminate("one", "enough");
    const state = await client.ended("one");
    assert.deepEqual([state.runtimeStatus, state.serializedOutput], [Status.TERMINATED, '"enough"']);
    await client.purge("one");
    assert.equal(await client.get("one"), undefined);
  },

  async "twenty results of a mebibyte complete, and what is over the limit fails alone"(rig, sdk) {
    async function* flow(ctx) {
      try {
        yield ctx.callActivity("blob", 16 * MIB);
      } catch (error) {
        const blobs = yield sdk.all(ctx, range(20).map(() => ctx.callActivity("blob", MIB)));
        return [/limit/.test(error.message), blobs.join("").length];
      }
    }
    const client = await rig.run({ workflows: { flow }, activities: { blob: (_, size) => "x".repeat(size) } });
    await assert.rejects(client.start("flow", "x".repeat(16 * MIB)), { code: status.RESOURCE_EXHAUSTED });
    // Each turn sends the whole history, so this moves hundreds of mebibytes.
    assert.deepEqual(await client.output(client.start("flow"), 6 * PATIENCE), [true, 20 * MIB]);
  },
});
