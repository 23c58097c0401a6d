// What only Microsoft's SDK has: retry policies, tags, queries, history, rewind, restart and entities.

const assert = require("node:assert/strict");
const { EntityInstanceId, RetryPolicy, TaskEntity } = require("@microsoft/durabletask-js");

const { Status, suite } = require("./rig");
const { microsoft } = require("./sdks");

// An activity that fails this many times.
function failing(times) {
  return () => {
    if (times-- > 0) throw new Error("not yet");
    return "done";
  };
}

async function* once(ctx) {
  return yield ctx.callActivity("step");
}

const tests = {
  async "an entity is signalled, locked, called and read"(rig) {
    const id = new EntityInstanceId("Counter", "a");
    class Counter extends TaskEntity {
      initializeState() {
        return { count: 0 };
      }
      add(amount) {
        return (this.state.count += amount);
      }
    }
    async function* flow(ctx) {
      const lock = yield ctx.entities.lockEntities(id);
      const count = yield ctx.entities.callEntity(id, "add", 2);
      lock.release();
      return count;
    }
    const client = await rig.run({ workflows: { flow }, entities: { Counter } });
    await client.own.signalEntity(id, "add", 1);
    assert.equal(await client.output(client.start("flow")), 3);
    assert.deepEqual((await client.own.getEntity(id, true)).state, { count: 3 });
  },

  async "a policy retries activities and children"(rig) {
    const retry = new RetryPolicy({ maxNumberOfAttempts: 2, firstRetryIntervalInMilliseconds: 10 });
    async function* child(ctx) {
      return yield ctx.callActivity("step", null, { retry });
    }
    async function* parent(ctx) {
      return yield ctx.callSubOrchestrator("child", null, { retry });
    }
    const client = await rig.run({ workflows: { parent, child }, activities: { step: failing(3) } });
    assert.equal(await client.output(client.start("parent")), "done");
  },

  async "a failed instance is rewound, and then restarted"(rig) {
    const client = await rig.run({ workflows: { once }, activities: { step: failing(1) } });
    const id = await client.start("once");
    assert.equal((await client.ended(id)).runtimeStatus, Status.FAILED);
    await client.own.rewindInstance(id, "mended");
    assert.equal(await client.output(id), "done");
    const again = await client.own.restartOrchestration(id, true);
    assert.notEqual(again, id);
    assert.equal(await client.output(again), "done");
  },

  async "queries page through instances with their tags, and history is in turns"(rig) {
    const client = await rig.run({ workflows: { once }, activities: { step: failing(0) } });
    for (const instanceId of ["a1", "a2", "b1"]) {
      await client.output(client.start("once", null, { instanceId, tags: { of: instanceId } }));
    }
    const found = [];
    for await (const state of client.own.getAllInstances({ instanceIdPrefix: "a", pageSize: 1 })) {
      found.push(state.tags.of);
    }
    assert.deepEqual(found.sort(), ["a1", "a2"]);
    assert.deepEqual(
      (await client.own.getOrchestrationHistory("b1")).map((event) => event.type).join(" "),
      "OrchestratorStarted ExecutionStarted TaskScheduled OrchestratorStarted TaskCompleted ExecutionCompleted",
    );
  },
};

suite("Microsoft's own", tests, [microsoft]);
