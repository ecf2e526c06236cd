import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Metadata } from "@grpc/grpc-js";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { call, LEDGER, STEADY } from "../support/cluster.js";
import { http, launchBrowser, tokenOf, urlOf, watchedCluster } from "./support.js";

const HOSTILE_ID = `<img src=x onerror="document.title='hacked'">`;
const PATIENT = { timeout: 30_000 };

let cluster: Awaited<ReturnType<typeof watchedCluster>>;
let browser: Awaited<ReturnType<typeof launchBrowser>>;

beforeAll(async () => {
  browser = await launchBrowser();
  cluster = await watchedCluster({ ...STEADY, deadlineMs: 120_000 }, { c: 1000 });
  await cluster.setPriorities({ [HOSTILE_ID]: 1, batch: 9 });
});

afterAll(async () => {
  await browser?.close();
  await cluster?.stop();
});

const priorityOf = async (client, id = "b") =>
  (await cluster.admin.call(cluster.replica(id), "GetPriorities", { client })).rows[0].priority;

describe("the HTTP server", () => {
  const change = (headers, body = { client: "x", priority: 2 }) =>
    http(urlOf(cluster, "a", "/api/priorities"), {
      method: "POST",
      headers: { "content-type": "application/json", authorization: `Bearer ${tokenOf(cluster, "a")}`, ...headers },
      body: typeof body === "string" ? body : JSON.stringify(body),
    });

  test("changes a priority only with the token, from its own page, and for a proper body", async () => {
    const refusals = [
      [401, { authorization: "" }],
      [401, { authorization: `Bearer ${tokenOf(cluster, "b")}` }],
      [403, { "sec-fetch-site": "cross-site" }],
      [403, { "sec-fetch-site": "same-site" }],
      [403, { origin: "http://elsewhere.example" }],
      [403, { origin: "null" }],
      [415, { "content-type": "text/plain" }],
      [421, { host: "rebound.example" }],
      [400, {}, "{"],
      [400, {}, { client: "x", priority: 0 }],
      [400, {}, { client: "", priority: 2 }],
      [413, {}, { client: "x".repeat(5000), priority: 2 }],
    ];
    for (const [status, headers, body] of refusals) {
      expect((await change(headers, body)).status, JSON.stringify([headers, body]).slice(0, 80)).toBe(status);
    }
    expect(await priorityOf("x")).toBe(5);
    expect((await change({ origin: urlOf(cluster, "a", "") })).status).toBe(200);
    expect(await priorityOf("x")).toBe(2);
  });

  test("answers only probes under a name that is not its own", async () => {
    const statusOf = async (path, host) => (await http(urlOf(cluster, "a", path), { headers: { host } })).status;
    for (const path of ["/", "/metrics", "/api/session", "/api/live", "/api/priorities"]) {
      expect(await statusOf(path, "localhost.rebound.example:80"), path).toBe(421);
    }
    for (const host of ["localhost:1234", "[::1]:1234", "LOCALHOST."]) expect(await statusOf("/", host)).toBe(200);
    for (const path of ["/healthz", "/readyz"]) expect(await statusOf(path, "rebound.example")).toBe(200);
  });

  test("serves its own files and no others, under a strict policy", async () => {
    const { headers } = await http(urlOf(cluster, "a"));
    expect(headers["content-security-policy"]).toMatch(/^default-src 'none'.*frame-ancestors 'none'/);
    expect(headers["content-security-policy"]).not.toContain("unsafe");
    expect((await http(urlOf(cluster, "a"), { path: "/../server.js" })).status).toBe(404);
    expect((await http(urlOf(cluster, "a", "/metrics"), { method: "DELETE" })).status).toBe(405);
  });
});

describe("the page", () => {
  async function open(url = urlOf(cluster, "a")) {
    const page = await browser.newPage({ viewport: { width: 1200, height: 900 } });
    const trouble = [];
    page.on("pageerror", (error) => trouble.push(error)).on("console", (message) => trouble.push(message.text()));
    page.on("request", (request) => request.url().startsWith(url) || trouble.push(request.url()));
    onTestFinished(() => page.close());
    await page.goto(url);
    const textOf = (selector) => expect.poll(() => page.locator(selector).allTextContents(), PATIENT);
    return { page, trouble, textOf };
  }

  test("shows a request overtake and another roll back, with a client id as text", async () => {
    const { page, trouble, textOf } = await open();
    await textOf("#replicas .pill.good").toEqual(["ready", "ready", "ready"]);
    await textOf("#replicas article:has(.accent) h2").toEqual([await cluster.coordinator()]);

    const batch = new Metadata();
    batch.set("eropsar-client-id", "batch");
    // It never ends by itself, so it is still running however late the urgent call comes.
    const endless = cluster.plainClient("a").Append({ workMs: 600_000 }, batch, () => {});
    await textOf("#history .cell.running span").toEqual(["batch"]);
    const { trailers } = await call(cluster.plainClient("b"), "Append", {}, { clientId: HOSTILE_ID });
    const position = Number(trailers["eropsar-position"]);
    await textOf("#history .gep").toEqual([`GEP ${position}`]);
    await textOf("#history .cell.stable.p1 span").toEqual([HOSTILE_ID]);
    // The call entered at b, and the page is a's.
    await textOf("#load tr.p1 .latency").toEqual([expect.stringMatching(/\d m?s – .*\d m?s/)]);
    await textOf("#load tr.p9 td:nth-child(5)").toEqual(["1"]);
    endless.cancel();

    const overtaking = `${HOSTILE_ID} (priority 1) overtakes batch, whose run is rolled back`;
    await page.getByText(overtaking).click();
    await textOf("#replay .cell:not(.extra) span").toEqual(expect.arrayContaining(["batch", HOSTILE_ID]));
    const titleOf = (selector) => page.locator(`#replay ${selector}`).getAttribute("title");
    expect(await titleOf(".cell.running")).toBe(`${position}: Append by ${HOSTILE_ID}, priority 1`);
    expect(await titleOf(".cell.undone")).toBe(`${position + 1}: Append by batch, priority 9`);
    await page.getByText("batch (priority 9) has started").click();
    expect(await titleOf(".cell.running")).toBe(`${position}: Append by batch, priority 9`);

    await page.setViewportSize({ width: 360, height: 700 });
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
    expect(await page.locator("img").count()).toBe(0);
    expect(await page.title()).not.toContain("hacked");
    expect(trouble).toEqual([]);
  });

  test("edits the priority table after signing in", async () => {
    const { page, textOf } = await open();
    await textOf("#priorities .client").toContain(HOSTILE_ID);
    expect(await page.locator("#priorities :is(select, button):visible").count()).toBe(0);
    const signIn = async (token) => {
      await page.getByLabel("Admin token").fill(token);
      await page.keyboard.press("Enter");
    };
    await page.getByText("Sign in to edit").click();
    await signIn("not the tökén");
    await page.getByText("That is not this replica's admin token.").waitFor();
    await signIn(tokenOf(cluster, "a"));
    await page.getByLabel("Admin token").waitFor({ state: "hidden" });

    await page.getByLabel("Client id").fill("007");
    await page.getByLabel("Priority", { exact: true }).selectOption("3");
    await page.getByRole("button", { name: "Set" }).click();
    await textOf("#priorities .client").toContain("007");
    expect(await priorityOf("007")).toBe(3);
    await page.getByLabel(`Priority of ${HOSTILE_ID}`).selectOption("4");
    await textOf("#priorities li:has(.p4) .client").toEqual([HOSTILE_ID]);
    await page.getByLabel("Remove 007").click();
    await textOf("#priorities .client").not.toContain("007");
    expect([await priorityOf(HOSTILE_ID), await priorityOf("007")]).toEqual([4, 5]);
  });

  test("shows a migration that failed, as status does, until it is corrected", async () => {
    const lone = await watchedCluster({ size: 1 });
    onTestFinished(() => lone.stop());
    for (const text of ["twin", "twin"]) await call(lone.plainClient("a"), "Append", { text });
    const upgrade = async (migration) => {
      const service = join(lone.folder, "next.mjs");
      const added = JSON.stringify([migration, "CREATE TABLE later (x)"]);
      const proto = JSON.stringify(LEDGER.replace(/mjs$/, "proto"));
      const module = `{ ...ledger, proto: ${proto}, migrations: [...ledger.migrations, ...${added}] }`;
      writeFileSync(service, `import ledger from ${JSON.stringify(LEDGER)}; export default ${module};`);
      lone.configure({ service });
      await lone.kill("a");
      lone.start("a");
      await lone.ready();
    };

    await upgrade("CREATE UNIQUE INDEX once ON line (text)");
    const { textOf } = await open(urlOf(lone, "a"));
    const problem = expect.stringMatching(/migrations\[1\] was not applied.*UNIQUE constraint failed: line.text/);
    await textOf("#banner.bad").toEqual([problem]);
    const [table, json] = await Promise.all([lone.run("status"), lone.run("status", "--json")]);
    expect([table.stdout, JSON.parse(json.stdout).replicas[0].problems]).toEqual([problem, [problem]]);

    await upgrade("CREATE INDEX once ON line (text)");
    await textOf("#state").toEqual(["Serving"]);
    expect((await lone.status("a")).problems).toEqual([]);
  });

  test("shows a slow replica's LEP, then says that a replica, the majority and the contact are lost", async () => {
    const { textOf } = await open();
    const { trailers } = await call(cluster.plainClient("a"), "Append", { workMs: 100 });
    const position = Number(trailers["eropsar-position"]);
    await textOf("#history .lane").toEqual([`a · LEP ${position}`, `b · LEP ${position}`, `c · LEP ${position - 1}`]);

    await cluster.kill("c");
    await textOf("#banner").toEqual([expect.stringContaining("2 of 3 replicas. One more failure loses the majority")]);
    await textOf("#replicas .pill.bad").toEqual(["suspected by a, b"]);
    await cluster.kill("b");
    await textOf("#banner.bad").toEqual([expect.stringMatching(/^Majority lost.*does not hear b or c/)]);
    const [ready, alive] = await Promise.all(["/readyz", "/healthz"].map((path) => http(urlOf(cluster, "a", path))));
    expect([ready.status, ready.text, alive.status]).toEqual([
      503,
      expect.stringContaining("It takes 2 of the 3"),
      200,
    ]);

    // An open console does not keep a replica from stopping.
    expect(await cluster.kill("a", "SIGTERM")).toBe(0);
    await textOf("#banner strong").toEqual(["No contact"]);
    for (const id of ["a", "b"]) cluster.start(id);
    await textOf("#state").toEqual(["Degraded"]);
  });
});
