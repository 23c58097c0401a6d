// The three SDKs, under one set of names. The tests call `@dapr/dapr` only through its high-level API.

const grpc = require("@grpc/grpc-js");

// All three keep their messages in one global, so a process can load only one.
const load = (sdk, module = sdk) => process.env.SDK === sdk && require(module);
const dapr = load("@dapr/dapr");
const bare = load("@dapr/durabletask-js");
const bareTasks = load("@dapr/durabletask-js", "@dapr/durabletask-js/task");
const microsoft = load("@microsoft/durabletask-js");

// Dapr's SDKs report every work item.
console.log = console.info = () => {};

function headers(name, value) {
  const metadata = new grpc.Metadata();
  if (value) metadata.set(name, value);
  return metadata;
}

function register(worker, { workflows = {}, activities = {}, entities = {} }) {
  for (const [name, code] of Object.entries(workflows)) worker.addNamedOrchestrator(name, code);
  for (const [name, code] of Object.entries(activities)) worker.addNamedActivity(name, code);
  for (const [name, Entity] of Object.entries(entities)) worker.addNamedEntity(name, () => new Entity());
  return worker;
}

const durableTaskVerbs = {
  start: "scheduleNewOrchestration",
  get: "getOrchestrationState",
  started: "waitForOrchestrationStart",
  ended: "waitForOrchestrationCompletion",
  send: "raiseOrchestrationEvent",
  suspend: "suspendOrchestration",
  resume: "resumeOrchestration",
  terminate: "terminateOrchestration",
  purge: "purgeOrchestration",
};

function microsoftOptions(hostAddress, { token, tls, channel, ...rest }) {
  const metadataGenerator = async () => headers("authorization", token && `Bearer ${token}`);
  return { hostAddress, useTLS: tls, options: channel, metadataGenerator, logger: new microsoft.NoOpLogger(), ...rest };
}

function bareArguments(address, { token, tls, channel }) {
  const showToken = (options, next) =>
    new grpc.InterceptingCall(next(options), {
      start: (_, listener, proceed) => proceed(headers("dapr-api-token", token), listener),
    });
  return [address, { interceptors: [showToken], ...channel }, tls];
}

function daprOptions(address, { token, tls, channel }) {
  const [host, daprPort] = address.split(":");
  return { daprHost: tls ? `https://${host}` : host, daprPort, daprApiToken: token, grpcOptions: channel };
}

exports.microsoft = {
  name: "@microsoft/durabletask-js",
  verbs: durableTaskVerbs,
  client: (...connection) => new microsoft.TaskHubGrpcClient(microsoftOptions(...connection)),
  worker: (code, ...connection) => register(new microsoft.TaskHubGrpcWorker(microsoftOptions(...connection)), code),
  all: (_, tasks) => microsoft.whenAll(tasks),
  any: (_, tasks) => microsoft.whenAny(tasks),
  child: (ctx, ...call) => ctx.callSubOrchestrator(...call),
  now: (ctx) => ctx.currentUtcDateTime,
  failure: (state) => state.failureDetails?.message,
};

exports.bare = {
  ...exports.microsoft,
  name: "@dapr/durabletask-js",
  client: (...connection) => new bare.TaskHubGrpcClient(...bareArguments(...connection)),
  worker: (code, ...connection) => register(new bare.TaskHubGrpcWorker(...bareArguments(...connection)), code),
  all: (_, tasks) => bareTasks.whenAll(tasks),
  any: (_, tasks) => bareTasks.whenAny(tasks),
};

exports.dapr = {
  name: "@dapr/dapr",
  verbs: {
    start: "scheduleNewWorkflow",
    get: "getWorkflowState",
    started: "waitForWorkflowStart",
    ended: "waitForWorkflowCompletion",
    send: "raiseEvent",
    suspend: "suspendWorkflow",
    resume: "resumeWorkflow",
    terminate: "terminateWorkflow",
    purge: "purgeWorkflow",
  },
  client: (...connection) => new dapr.DaprWorkflowClient(daprOptions(...connection)),
  worker({ workflows = {}, activities = {} }, ...connection) {
    const runtime = new dapr.WorkflowRuntime(daprOptions(...connection));
    for (const [name, code] of Object.entries(workflows)) runtime.registerWorkflowWithName(name, code);
    for (const [name, code] of Object.entries(activities)) runtime.registerActivityWithName(name, code);
    return runtime;
  },
  all: (ctx, tasks) => ctx.whenAll(tasks),
  any: (ctx, tasks) => ctx.whenAny(tasks),
  child: (ctx, ...call) => ctx.callChildWorkflow(...call),
  now: (ctx) => ctx.getCurrentUtcDateTime(),
  failure: (state) => state.workflowFailureDetails?.getErrorMessage(),
};
