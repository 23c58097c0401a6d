// The JavaScript worker of the test that crosses languages: node polyglot.js ADDRESS

const { NoOpLogger, TaskHubGrpcWorker } = require("@microsoft/durabletask-js");

const hostAddress = process.argv[2];
const worker = new TaskHubGrpcWorker({ hostAddress, workItemFilters: "auto", logger: new NoOpLogger() });
worker.addNamedActivity("javascript_step", (_, languages) => [...languages, "JavaScript"]);
worker.addNamedOrchestrator("javascript_flow", async function* (ctx, languages) {
  return yield ctx.callActivity("rust_step", yield ctx.callActivity("javascript_step", languages));
});
worker.start();
