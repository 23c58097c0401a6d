// What the dashboard's tests start: the showcase's worker, `outlast serve` on the same file, and Chromium.

const assert = require("node:assert/strict");
const { spawn } = require("node:child_process");
const { once } = require("node:events");
const fs = require("node:fs");
const http = require("node:http");
const path = require("node:path");
const readline = require("node:readline");

const { chromium } = require("playwright-core");

const { PATIENCE, Rig } = require("./rig");

const FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"];

function findChromium() {
  const candidates = process.env.PATH.split(path.delimiter).map((folder) => path.join(folder, "chromium"));
  return process.env.CHROMIUM ?? candidates.find(fs.existsSync) ?? assert.fail("install chromium, or set CHROMIUM");
}

class Hub {
  #rig = new Rig();
  #undo = [];

  // `steps` is the length of the showcase's long import.
  async start(steps) {
    const showcase = path.join(process.env.OUTLAST_BIN, "examples", "showcase");
    const worker = spawn(showcase, ["outlast.db", steps], { cwd: this.#rig.folder, stdio: ["ignore", "pipe", "inherit"] });
    const [exited, kill] = [once(worker, "exit"), () => worker.kill("SIGKILL")];
    process.on("exit", kill);
    this.#undo.push(() => (kill(), exited));
    this.browser = await chromium.launch({ executablePath: findChromium(), args: FLAGS });
    this.#undo.push(() => this.browser.close());
    const { value } = await readline.createInterface(worker.stdout)[Symbol.asyncIterator]().next();
    assert.match(value ?? "", /filled/);
    this.url = (await this.serve()).url;
  }

  async serve(flags = []) {
    const server = await this.#rig.serve({ flags });
    return { ...server, url: `http://${server.http}/` };
  }

  write(name, text) {
    fs.writeFileSync(path.join(this.#rig.folder, name), text);
    return name;
  }

  // Serves the hub at `prefix` and nowhere else, as a reverse proxy would.
  async behind(prefix) {
    const proxy = http.createServer((request, response) => {
      if (!request.url.startsWith(prefix)) return response.writeHead(404).end();
      const url = this.url + request.url.slice(prefix.length).replace(/^\//, "");
      const pass = (answer) => answer.pipe(response.writeHead(answer.statusCode, answer.headers));
      const onward = http.request(url, { method: request.method, headers: request.headers }, pass);
      request.pipe(onward.on("error", () => response.destroy()));
    });
    await once(proxy.listen(0, "127.0.0.1"), "listening");
    this.#undo.push(() => proxy.close());
    return `http://127.0.0.1:${proxy.address().port}${prefix}`;
  }

  // A tab of a fresh profile. The test fails if a script throws, an alert opens or the security policy objects.
  async open(t, hash = "", { url = this.url, ...options } = {}) {
    const context = await this.browser.newContext(options);
    context.setDefaultTimeout(PATIENCE);
    const [page, complaints] = [await context.newPage(), []];
    page.on("pageerror", (error) => complaints.push(error.stack));
    page.on("dialog", (dialog) => (complaints.push(`an alert: ${dialog.message()}`), dialog.dismiss()));
    page.on("console", (message) => {
      // A refusal by the API is an answer, which some tests ask for.
      const isOfApi = message.location().url.includes("/api/v1/");
      if (message.type() === "error" && !isOfApi) complaints.push(message.text());
    });
    t.after(async () => {
      await context.close();
      assert.deepEqual(complaints, []);
    });
    await page.goto(url + hash);
    return new Tab(page);
  }

  async close() {
    for (const undo of this.#undo.reverse()) await undo();
    await this.#rig.close();
  }
}

// Finds things as a person does, by their roles and words.
class Tab {
  constructor(page) {
    this.page = page;
    this.dialog = page.getByRole("dialog");
  }

  link = (name) => this.page.getByRole("link", { name, exact: true });
  button = (name) => this.page.getByRole("button", { name, exact: true });
  region = (name) => this.page.getByRole("region", { name, exact: true });
  payload = (name) => this.page.getByRole("group", { name, exact: true }).locator("pre");
  list = (name) => this.page.getByRole("group", { name, exact: true }).getByRole("listitem").allTextContents();
  steps = (hasText) => this.region("Timeline").getByRole("listitem").filter({ hasText });
  ids = () => this.page.locator("tbody tr td:first-child").allTextContents();
  actions = () => this.page.getByRole("group", { name: "Actions" }).getByRole("button").allTextContents();
  sees = (text) => this.page.getByText(text).first().waitFor();
  becomes = (status) => this.page.getByRole("status", { name: "Status" }).getByText(status).waitFor();

  // Presses a button, fills in its dialog and confirms it.
  async act(name, fields = {}) {
    await this.button(name).click();
    await this.answer(fields);
    await this.dialog.waitFor({ state: "detached" });
  }

  async answer(fields) {
    for (const [label, value] of Object.entries(fields)) await this.dialog.getByLabel(new RegExp(`^${label}`)).fill(value);
    await this.dialog.getByRole("button").last().click();
  }
}

module.exports = { Hub };
