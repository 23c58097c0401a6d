// Tokens and TLS. Microsoft's SDK shows the token as `authorization`, and Dapr's as `dapr-api-token`.

const assert = require("node:assert/strict");
const { execFileSync } = require("node:child_process");
const fs = require("node:fs");
const os = require("node:os");
const path = require("node:path");
const { after } = require("node:test");

const folder = fs.mkdtempSync(path.join(os.tmpdir(), "outlast-"));
const [certificate, key] = ["cert.pem", "key.pem"].map((name) => path.join(folder, name));
const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=outlast";
execFileSync("openssl", [...request.split(" "), "-out", certificate, "-keyout", key], { stdio: "pipe" });
after(() => fs.rmSync(folder, { recursive: true }));
// gRPC reads this as it loads.
process.env.GRPC_DEFAULT_SSL_ROOTS_FILE_PATH = certificate;

const { status } = require("@grpc/grpc-js");

const { suite } = require("./rig");

suite("security", {
  async "a workflow runs over TLS with the token, and nothing gets in without both"(rig) {
    const sidecar = await rig.serve({ flags: ["--token", "s3cret", "--tls-cert", certificate, "--tls-key", key] });
    const trusted = { token: "s3cret", tls: true, channel: { "grpc.ssl_target_name_override": "outlast" } };
    async function* flow(_, value) {
      return value;
    }
    await rig.work(sidecar, { workflows: { flow } }, trusted);
    const client = rig.client(sidecar, trusted);
    assert.equal(await client.output(client.start("flow", "in")), "in");
    for (const token of [undefined, "wrong"]) {
      await assert.rejects(rig.client(sidecar, { ...trusted, token }).start("flow"), { code: status.UNAUTHENTICATED });
    }
    await assert.rejects(rig.client(sidecar, { token: "s3cret" }).start("flow"), { code: status.UNAVAILABLE });
  },
});
