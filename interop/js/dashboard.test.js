// The dashboard in Chromium, on a hub that the showcase has filled. Each test changes only instances of its own.

const assert = require("node:assert/strict");
const { after, before, describe, it } = require("node:test");

const { Hub } = require("./dashboard-rig");
const { until } = require("./rig");

const MARKUP = `<img src=x onerror="alert(1)"><script>alert(2)</script> & 'co' /?#%`;
const IMPORTED = 600;

describe("the dashboard", () => {
  const hub = new Hub();
  before(() => hub.start(IMPORTED));
  after(() => hub.close());

  const lists = (tab, ids) => until(async () => JSON.stringify(await tab.ids()) === JSON.stringify(ids));
  const shows = (tab, list, lines) => until(async () => JSON.stringify(await tab.list(list)) === JSON.stringify(lines));

  it("finds a failed instance, shows its error, rewinds it and sees it complete", async (t) => {
    const tab = await hub.open(t);
    await tab.page.getByRole("link", { name: /^Failed\s*6$/ }).click();
    await tab.page.getByLabel("Search by the start of an id").fill("order-");
    await lists(tab, ["order-1042"]);
    await tab.link("order-1042").click();
    await tab.becomes("Failed");
    await tab.sees("the carrier's booking service answered 503");
    await tab.sees("Caused by: down for maintenance");
    await tab.steps(/book_carrier.*3 attempts/).click();
    await tab.sees("Attempt 3: CarrierUnavailable");

    await tab.act("Rewind");
    await tab.becomes("Completed");
    assert.match(await tab.payload("Output").last().textContent(), /"tracking": "NO-4471-0932"/);
    await tab.steps("send_email").waitFor();
    const [undone, mended] = await tab.steps("book_carrier").allTextContents();
    assert.match(undone, /undone.*Failed/);
    assert.match(mended, /^book_carrier[\d. ]+m?sCompleted$/);
    assert.equal(await tab.steps("charge_card").count(), 1);
  });

  it("shows what a rewind would do, and forgets an effect only by force", async (t) => {
    const tab = await hub.open(t, "#/instances/gift-ben");
    const confirm = tab.dialog.getByRole("button").last();
    await tab.button("Restart").click();
    await tab.sees("Choose the idempotency keys");
    assert.match((await tab.list("Because of")).join(), /^Step \d+: return_points$/);
    assert.ok(await confirm.isDisabled());
    await tab.dialog.getByLabel("Idempotency keys").selectOption("new");
    await tab.answer({});
    await tab.page.getByRole("heading", { name: "gift-ben-again" }).waitFor();
    await tab.becomes("Completed");

    await tab.page.goto(`${hub.url}#/instances/gift-ben`);
    await tab.button("Rewind").click();
    await tab.sees("No step");
    assert.ok((await tab.list("Kept")).includes("Step 1: take_points"));
    await tab.dialog.getByLabel("Step").fill("2");
    await tab.sees("Only force allows that");
    assert.ok(await confirm.isDisabled());
    await tab.dialog.getByLabel("Force").check();
    await shows(tab, "Runs again", ["Step 2: book_carrier"]);
    assert.match((await tab.list("Forgotten")).join(), /^Step \d+: return_points$/);
    await confirm.click();
    await tab.becomes("Completed");
    assert.equal(await tab.steps("take_points").count(), 1);
  });

  it("lists the compensations that are owed and that ran, and takes a saga back to its first step", async (t) => {
    const tab = await hub.open(t, "#/instances/trip-bergen");
    await shows(tab, "Compensations still owed", ["free_room"]);
    await tab.steps("Undo began: free_room").waitFor();
    await tab.steps(/free_room.*compensation/).waitFor();
    await tab.act("Rewind");
    await until(async () => /^Step \d+: free_room$/.test((await tab.list("Compensations that ran")).join()));
    assert.deepEqual(await tab.list("Compensations still owed"), []);

    await tab.page.goto(`${hub.url}#/instances/trip-oslo`);
    await tab.page.getByRole("heading", { name: "trip-oslo" }).waitFor();
    await tab.button("Rewind").click();
    await tab.sees("A saga has been undone");
    assert.deepEqual(await tab.list("Because of"), ["Step 1: hold_room"]);
    await tab.answer({ Step: "1" });
    await tab.becomes("Completed");
  });

  it("asks for the keys of a retry that is in doubt", async (t) => {
    const tab = await hub.open(t, "#/instances/gift-ada");
    await tab.becomes("Stalled");
    await tab.steps("Keys inherited").waitFor();
    assert.deepEqual(await tab.actions(), ["Raise an event", "Choose keys", "Suspend", "Cancel", "Terminate"]);
    await tab.button("Choose keys").click();
    await tab.dialog.getByLabel("Idempotency keys").selectOption("new");
    await tab.answer({});
    await tab.becomes("Completed");
  });

  it("lists the steps of a completed instance before it restarts that", async (t) => {
    const tab = await hub.open(t, "#/instances/order-1011");
    await tab.steps(/^packing/).click();
    await tab.sees("Cancel if abandoned");
    await tab.page.goto(`${hub.url}#/instances/order-1011-packing`);
    await tab.steps("print_label").waitFor();
    await tab.button("Restart").click();
    await tab.sees("repeats its effects");
    await shows(tab, "Runs again", ["Step 1: pick", "Step 2: print_label"]);
    await tab.answer({ "New id": "order-1011-packing" });
    await tab.page.getByLabel("Execution").selectOption("0");
    await tab.steps(/^Completed/).waitFor();
  });

  it("starts and steers an instance, and passes its numbers on with every digit", async (t) => {
    const tab = await hub.open(t);
    const input = `{"customer": "c", "items": [], "cents": 18446744073709551615, "country": "DE"}`;
    await tab.button("Start an instance").click();
    await tab.answer({ Orchestration: "order", Id: "order-1010", Input: "{" });
    await tab.sees("The input is not JSON");
    await tab.answer({ Input: input });
    await tab.dialog.getByRole("alert").getByText("order-1010").waitFor();
    await tab.answer({ Id: ".." });
    await tab.sees("awaiting approval");
    assert.match(await tab.payload("Input").textContent(), /"cents": 18446744073709551615,/);

    await tab.button("Suspend").click();
    await tab.becomes("Suspended");
    await tab.act("Raise an event", { Event: "approval", Data: "false" });
    await tab.button("Resume").click();
    await tab.sees("nobody approved the order");

    await tab.act("Restart", { "New id": "second try" });
    await tab.page.getByRole("heading", { name: "second try" }).waitFor();
    await tab.act("Terminate", { Reason: "enough" });
    await tab.becomes("Terminated");
    assert.equal(await tab.payload("Output").textContent(), `"enough"`);
    await tab.act("Purge");
    await tab.sees("Purged 1 instance.");
    await tab.page.goBack();
    await tab.sees("Not found");
  });

  it("works by keyboard alone, and keeps the focus through live updates", async (t) => {
    const tab = await hub.open(t);
    const { keyboard } = tab.page;
    const press = async (...keys) => {
      for (const key of keys) await keyboard.press(key);
    };
    const focused = () => tab.page.locator(":focus").textContent();
    await tab.link("Next").waitFor();
    await press("/");
    await keyboard.type("order-1043");
    await lists(tab, ["order-1043"]);
    await press("Escape", "j", "Enter");
    await tab.steps("Wait for approval").waitFor();
    await press("j", "j", "j", "k", "Enter");
    assert.match(await tab.payload("Output").textContent(), /^\d+$/);
    const step = await focused();
    assert.match(step, /adjust.*@stock@teapot/);

    const raised = await fetch(`${hub.url}api/v1/instances/order-1043/events/approval`, { method: "POST", body: "true" });
    assert.equal(raised.status, 204);
    await tab.becomes("Completed");
    assert.equal(await focused(), step);

    await press("g", "i");
    await tab.button("Start an instance").waitFor();
    await press("n");
    for (const text of ["report", "typed", `"someone"`]) {
      await keyboard.type(text);
      await press("Tab");
    }
    await press("Enter");
    await tab.sees(`"send_email: someone"`);
  });

  it("shows the same page, filter, execution and step to whoever gets the link", async (t) => {
    const tab = await hub.open(t, "#/instances?name=order&status=completed&id_prefix=order-10");
    await tab.link("Next").click();
    await tab.link("order-1010").waitFor();
    const ids = await tab.ids();
    await lists(await hub.open(t, new URL(tab.page.url()).hash), ids);
    await tab.link("Previous").click();
    await tab.link("order-1039").waitFor();

    await tab.page.goto(`${hub.url}#/instances/price-monitor`);
    await tab.page.getByLabel("Execution").selectOption("1");
    await tab.steps("Continued as new").waitFor();
    await tab.steps("fetch_prices").click();
    const other = await hub.open(t, new URL(tab.page.url()).hash);
    assert.equal(await other.payload("Output").textContent(), `"fetch_prices: round 1"`);
  });

  it("shows markup as text, and the browser refuses to parse any", async (t) => {
    const tab = await hub.open(t, `#/instances?${new URLSearchParams({ tag: `<em>=${MARKUP}` })}`);
    const madeOfText = tab.page.locator("main :is(img, script, em, u)");
    await lists(tab, [MARKUP]);
    assert.equal(await madeOfText.count(), 0);
    await tab.link(MARKUP).click();
    await tab.steps("<i>moderate</i>").click();
    assert.equal(await tab.page.getByRole("heading", { level: 1 }).textContent(), MARKUP);
    assert.equal(await tab.payload("Input").first().textContent(), JSON.stringify(MARKUP));
    await tab.sees("<u>Refused</u>");
    await tab.link("<b>review</b>").waitFor();
    assert.equal(await madeOfText.count(), 0);

    const bare = await hub.browser.newPage();
    t.after(() => bare.close());
    await bare.goto(hub.url);
    await assert.rejects(bare.locator("main").evaluate((main) => (main.innerHTML = "<b>")), /TrustedHTML/);
  });

  it("tells why an instance has stalled, draws graphs, and leads from parent to child", async (t) => {
    const tab = await hub.open(t, "#/instances/renewal-ben");
    await tab.becomes("Stalled");
    await tab.sees(/send_email.*check_plan|check_plan.*send_email/);

    await tab.page.goto(`${hub.url}#/instances/release-2.4.0`);
    await tab.page.getByRole("button", { name: /^deploy eu\s*Skipped/ }).waitFor();
    await tab.page.getByRole("button", { name: /^test mobile\s*Aborted/ }).click();
    await tab.region("Graph 1").getByText("3 of 412 tests failed").waitFor();
    assert.equal(await tab.region("Graph 1").locator(".drawing > svg path").count(), 9);

    await tab.page.goto(`${hub.url}#/instances/order-1010`);
    await tab.region("Children").getByRole("link", { name: "order-1010-packing" }).click();
    await tab.steps("print_label").waitFor();
    await tab.region("Details").getByRole("link", { name: "order-1010" }).waitFor();
  });

  it("draws a long history a page at a time, and finds a step anywhere in it", async (t) => {
    const tab = await hub.open(t, `#/instances/import-${IMPORTED}`);
    await tab.sees(`1 to 100 of ${IMPORTED + 2}. The history has`);
    assert.equal(await tab.steps("").count(), 100);
    await tab.link("Last").click();
    await tab.steps(/^Completed/).waitFor();
    await tab.page.getByLabel("Find a step").fill("555");
    await until(async () => (await tab.steps("copy_row").count()) === 1);
    await tab.steps("copy_row").click();
    assert.equal(await tab.payload("Output").first().textContent(), "554");
  });

  it("creates and steers a schedule, and signals an entity", async (t) => {
    const tab = await hub.open(t, "#/schedules");
    await tab.act("Create a schedule", { Id: "weekly", Orchestration: "report", Times: "168h", Input: `"me"` });
    await tab.act("Run now");
    await tab.region("Runs").getByText("Completed").waitFor();
    await tab.button("Pause").click();
    await tab.becomes("Paused");
    await tab.act("Delete");
    await until(async () => (await tab.ids()).sort().join() === "newsletter,nightly-sales,stock-count");

    await tab.link("Entities").click();
    await tab.page.getByLabel("Search by the start of an id").fill("Stock@<");
    await lists(tab, [`@stock@${MARKUP}`]);
    await tab.link(`@stock@${MARKUP}`).click();
    await tab.act("Signal", { Operation: "adjust", Input: "41" });
    await tab.payload("State").getByText("42").waitFor();
  });

  it("sets aside the signal that stalls an entity, sends it again and discards it", async (t) => {
    await fetch(`${hub.url}api/v1/entities/@stock@garbled/operations/adjust`, { method: "POST", body: `"many"` });
    const tab = await hub.open(t, "#/entities/%40stock%40garbled");
    for (const verb of ["Send again", "Discard"]) {
      await tab.becomes("Stalled");
      await tab.act("Set aside");
      await tab.region("Dead letters").getByRole("link", { name: "adjust" }).click();
      await tab.payload("Data").getByText("many").waitFor();
      await tab.sees("has the wrong shape");
      await tab.act(verb);
      await tab.page.getByLabel("Search by the whole id of a target").fill("@stock@garbled");
      await tab.sees("No dead letter matches.");
      await tab.page.goto(`${hub.url}#/entities/%40stock%40garbled`);
    }
    await tab.becomes("No state");
  });

  it("asks for a token, offers only what that allows, and tells when the server is gone", async (t) => {
    const tokens = hub.write("tokens", "ann ann-s3cret read,raise_event\n");
    const { url, child } = await hub.serve(["--tokens-file", tokens]);
    const tab = await hub.open(t, "#/instances/order-1044", { url });
    for (const [token, outcome] of [["wrong", "The token is wrong."], ["ann-s3cret", "You lack the permission to read histories."]]) {
      await tab.page.getByLabel("Token").fill(token);
      await tab.button("Sign in").click();
      await tab.sees(outcome);
    }
    await tab.page.reload();
    await tab.becomes("Suspended");
    assert.deepEqual(await tab.actions(), ["Raise an event"]);

    const other = await hub.open(t, "", { url });
    await other.page.getByLabel("Token").fill("ann-s3cret");
    await other.button("Sign in").click();
    await other.button("Sign out").click();
    await other.page.getByLabel("Token").waitFor();
    await other.page.close();

    child.kill();
    await tab.sees("Reconnecting");
    await tab.becomes("Suspended");
  });

  it("works under a prefix, with or without a slash, in light and dark", async (t) => {
    const url = await hub.behind("/ops/outlast");
    const tab = await hub.open(t, "#/instances/order-1045", { url, colorScheme: "dark" });
    const brightness = async () => {
      const colour = await tab.page.locator("html").evaluate((root) => globalThis.getComputedStyle(root).backgroundColor);
      return Number(colour.match(/\d+/)[0]);
    };
    await tab.becomes("Terminated");
    assert.ok((await brightness()) < 40);
    await tab.button("Switch between light and dark").click();
    await tab.page.goto(`${url}/#/instances/order-1046`);
    await tab.becomes("Cancelled");
    assert.ok((await brightness()) > 215);
  });
});
