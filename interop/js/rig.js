// What a test starts: sidecars on one store, a load balancer, workers and clients. All stop when it ends.

const assert = require("node:assert/strict");
const { execFile, spawn } = require("node:child_process");
const { once } = require("node:events");
const fs = require("node:fs");
const net = require("node:net");
const os = require("node:os");
const path = require("node:path");
const readline = require("node:readline");
const { describe, it } = require("node:test");
const { setTimeout: sleep } = require("node:timers/promises");

const sdks = require("./sdks");

const PATIENCE = 60_000;
const Status = { COMPLETED: 1, FAILED: 3, TERMINATED: 5, SUSPENDED: 7 };

class Rig {
  #undo = [];

  constructor(sdk) {
    this.sdk = sdk;
    this.folder = fs.mkdtempSync(path.join(os.tmpdir(), "outlast-"));
    this.#undo.push(() => fs.rmSync(this.folder, { recursive: true }));
  }

  // Its lease outlasts any test, so that none passes by waiting for one to expire. Tests share an event loop, which
  // those with large payloads block, so silence is no sign of a fault.
  async serve({ flags = [], lease = "10m" } = {}) {
    const ports = ["--grpc", "127.0.0.1:0", "--http", "127.0.0.1:0"];
    const settings = ["--lease", lease, "--drop-after", "10m", "--log", "warn", ...ports];
    const child = spawn(path.join(process.env.OUTLAST_BIN, "outlast"), ["serve", ...settings, ...flags], {
      cwd: this.folder,
      stdio: ["ignore", "pipe", "inherit"],
    });
    const [exited, kill] = [once(child, "exit"), () => child.kill("SIGKILL")];
    process.on("exit", kill);
    this.#undo.push(() => (kill(), process.off("exit", kill), exited));
    for await (const line of readline.createInterface(child.stdout)) {
      const [, address, http] = line.match(/grpc (.*), http (.*)/);
      return { address, http, child, exited };
    }
    assert.fail("the sidecar did not start");
  }

  // Passes each new connection to its `target`, which a test may change. `cut` breaks those that are open.
  async balance(target) {
    const sockets = [];
    const balancer = { target, cut: () => sockets.splice(0).forEach((socket) => socket.destroy()) };
    const server = net.createServer({ noDelay: true }, (near) => {
      const [host, port] = balancer.target.address.split(":");
      const far = net.connect({ host, port, noDelay: true });
      sockets.push(near, far);
      for (const [from, to] of [[near, far], [far, near]]) {
        from.on("error", () => to.destroy()).pipe(to);
      }
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    this.#undo.push(() => server.close());
    return Object.assign(balancer, { address: `127.0.0.1:${server.address().port}` });
  }

  async work({ address }, code, options = {}) {
    const worker = this.sdk.worker(code, address, options);
    await worker.start();
    // It fails if the worker has given up by itself.
    this.#undo.push(() => worker.stop().catch(() => {}));
  }

  client({ address }, options = {}) {
    const own = this.sdk.client(address, options);
    this.#undo.push(() => void own.stop());
    const verbs = Object.entries(this.sdk.verbs).map(([verb, method]) => [verb, own[method].bind(own)]);
    const client = { own, ...Object.fromEntries(verbs) };
    client.output = async (id, patience = PATIENCE) => {
      const state = await client.ended(await id, true, patience / 1000);
      assert.equal(state.runtimeStatus, Status.COMPLETED, this.sdk.failure(state));
      return JSON.parse(state.serializedOutput || "null");
    };
    return client;
  }

  // A sidecar with one worker, and its client.
  async run(code) {
    const sidecar = await this.serve();
    await this.work(sidecar, code);
    return this.client(sidecar);
  }

  async close() {
    for (const undo of this.#undo.reverse()) await undo();
  }
}

// Runs `tests` with each of the SDKs, for which it runs the calling file again in a process of its own.
function suite(title, tests, chosen = Object.values(sdks)) {
  const sdk = chosen.find(({ name }) => name === process.env.SDK);
  describe(title, { concurrency: sdk ? 4 : 1 }, () => {
    for (const { name } of sdk ? [] : chosen) {
      it(name, (t, done) => {
        const flags = ["--test-force-exit", "--test-reporter=spec", require.main.filename];
        const env = { ...process.env, SDK: name, NODE_TEST_CONTEXT: undefined };
        execFile(process.execPath, flags, { env, signal: t.signal }, (error, report) => {
          const isWhole = !error && report.includes(`pass ${Object.keys(tests).length}\n`);
          done(isWhole ? undefined : new Error(report, { cause: error }));
        });
      });
    }
    for (const [name, test] of sdk ? Object.entries(tests) : []) {
      it(name, { timeout: 8 * PATIENCE }, (t) => {
        const rig = new Rig(sdk);
        t.after(() => rig.close());
        return test(rig, sdk);
      });
    }
  });
}

async function until(look) {
  const deadline = Date.now() + PATIENCE;
  while (!(await look())) {
    assert.ok(Date.now() < deadline, "it did not happen in time");
    await sleep(20);
  }
}

const range = (length) => Array.from({ length }, (_, index) => index);

module.exports = { PATIENCE, Rig, Status, range, suite, until };
