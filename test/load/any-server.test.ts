import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { Metadata, status } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { ReflectionService } from "@grpc/reflection";
import { chromium } from "playwright-core";
import { expect, onTestFinished, test } from "vitest";
import { bareShop, SHOP_PROTO, shopDefinition } from "../support/bare-shop.js";
import { freeAddress } from "../support/ports.js";
import { scratchFolder } from "../support/scratch.js";
import { until } from "../support/wait.js";
import { eropsar, launch } from "./command.js";

const KINDS_PROTO = "test/load/kinds.proto";
const kinds = loadSync(KINDS_PROTO, { longs: String });
const HOSTILE_ID = `</script><img src=x onerror="document.title='hacked'">`;

/** Its unary method acts as the request says: `small` is the priority, and `userName` what to do. */
async function kindsServer(definition = kinds) {
  const received = [];
  const { address } = await bareShop((server) => {
    new ReflectionService(definition).addToServer(server);
    server.addService(kinds["kinds.Kinds"], {
      Unary({ request }, callback) {
        received.push(request);
        const trailers = new Metadata();
        trailers.set("eropsar-priority", String(request.small));
        trailers.set("eropsar-timing", "order=1.5,process=4,rollbacks=2");
        if (request.userName === "shed") callback({ code: status.RESOURCE_EXHAUSTED, details: "<b>full</b>" });
        else if (request.userName !== "hang") callback(null, {}, trailers);
      },
      Upload: (call, callback) => call.on("data", (part) => received.push(part)).on("end", () => callback(null, {})),
      Download: (call) => call.write({}, () => call.end()),
      Chat: (call) => call.on("data", (part) => call.write(part)).on("end", () => call.end()),
    });
  });
  return { address, received };
}

test("by reflection and with no scenario, it calls the methods that change nothing", async () => {
  const { address } = await bareShop((server) => new ReflectionService(shopDefinition).addToServer(server));
  const { stdout, stderr } = await eropsar(["load", "--address", address, "--total", "120", "--json"]);
  const called = JSON.parse(stdout || `"${stderr}"`).methods.map(({ method }) => method);
  expect(called).toContain("shop.Shop/Audit");
  expect(called).not.toContain("shop.Shop/Checkout");
});

test("what it counts as ok is what the server did", async () => {
  const { address, db } = await bareShop();
  const data = '{"customer_id": "customer-{{user}}", "items": [{"productId": "{{int 1 9}}", "quantity": 1}]}';
  const args = ["--address", address, "--proto", SHOP_PROTO, "--call", "Checkout", "--data", data, "--duration", "1.5"];
  const { code, stdout, stderr } = await eropsar(["load", ...args, "--threshold", "errors = 0"]);
  const orders = db.prepare("SELECT count(*) - 5000 FROM orders").pluck().get();
  expect(code, stderr).toBe(0);
  expect(stdout).toMatch(new RegExp(`^all +${orders} `, "m"));
  expect(stderr).toMatch(/^\d+ of 1.5 s: \d+ ok\/s/m);
});

test("all four kinds of method are called by the descriptors that protoc makes", async () => {
  const folder = scratchFolder({
    "r.jsonl": [
      { method: "Unary", at: "0s", data: { user_name: "a", counts: { x: 1 }, source: { fileName: "f" } } },
      { method: "Upload", at: "50ms", data: [{ userName: "b" }, { userName: "c" }] },
      { method: "Download", at: "60ms" },
      { method: "Chat", at: "300ms", data: [{}, {}] },
    ]
      .map((line) => JSON.stringify(line))
      .join("\n"),
  });
  const files = join(folder, "set.bin");
  expect(
    spawnSync("protoc", [
      "--include_imports",
      `-o${files}`,
      "-Itest/load",
      "-Inode_modules/protobufjs",
      "kinds.proto",
    ]).stderr.toString(),
  ).toBe("");
  const { FileDescriptorSet, FileDescriptorProto } = await import("protobufjs/ext/descriptor/index.js").then(
    (m) => m.default,
  );
  const fileDescriptorProtos = FileDescriptorSet.decode(readFileSync(files)).file.map((file) =>
    FileDescriptorProto.encode(file).finish(),
  );
  const { address, received } = await kindsServer({ all: { fileDescriptorProtos } });
  const { stdout, stderr } = await eropsar([
    "load",
    "--address",
    address,
    "--requests",
    join(folder, "r.jsonl"),
    "--json",
  ]);
  expect(stdout, stderr).not.toBe("");
  expect(JSON.parse(stdout).total).toMatchObject({ calls: 4, ok: 4 });
  expect(JSON.parse(stdout).measuredMs).toBeGreaterThanOrEqual(300);
  expect(received).toEqual([
    { userName: "a", counts: { x: 1 }, source: { fileName: "f" } },
    { userName: "b" },
    { userName: "c" },
  ]);
});

test("figures go by priority, thresholds set the exit code, and the report shows them as text", async () => {
  const { address } = await kindsServer();
  const calls = (...names) => names.map(([userName, small]) => ({ method: "Unary", data: { userName, small } }));
  const folder = scratchFolder({
    "s.json": JSON.stringify({
      timeout: "2s",
      clients: [
        { id: HOSTILE_ID, rate: 40, total: 20, calls: calls(["ok", 1]) },
        { id: "batch", concurrency: 1, total: 3, order: "listed", calls: calls(["ok", 9], ["shed"], ["hang"]) },
      ],
      thresholds: [
        "errors = 0 for priority 1",
        "sheds < 30% for client batch",
        "max < 1.9s for method Unary",
        "ok > 0 for priority 2",
      ],
    }),
  });
  const [json, html] = [join(folder, "out.json"), join(folder, "out.html")];
  const run = await eropsar([
    "load",
    "--address",
    address,
    "--scenario",
    join(folder, "s.json"),
    "--report",
    json,
    "--report",
    html,
  ]);
  expect(run.code, run.stderr).toBe(1);
  expect(run.stderr).toContain("missed sheds < 30% for client batch");
  const results = JSON.parse(readFileSync(json, "utf8"));
  expect(results.priorities).toMatchObject([
    { priority: 1, calls: 20, ok: 20, rollbacks: 40, stagesMs: { order: 1.5, process: 4 } },
    { priority: 9, calls: 3, ok: 1, sheds: 1, errors: 1 },
  ]);
  expect(results.thresholds.map(({ passed }) => passed)).toEqual([true, false, false, false]);

  const browser = await chromium.launch({ executablePath: "/usr/bin/chromium" });
  onTestFinished(() => browser.close());
  const page = await browser.newPage({ viewport: { width: 1280, height: 800 } });
  const trouble = [];
  page.on("pageerror", (error) => trouble.push(error)).on("console", (message) => trouble.push(message.text()));
  page.on("request", (request) => request.url().endsWith("out.html") || trouble.push(request.url()));
  await page.goto(pathToFileURL(html).href);
  expect(await page.locator("td").allTextContents()).toEqual(
    expect.arrayContaining([HOSTILE_ID, "<b>full</b>", "MISSED"]),
  );
  expect(await page.locator("img, b").count()).toBe(0);
  expect(await page.locator(".chart canvas").count()).toBe(4);
  await page.locator(".u-over").last().hover();
  await until("the legend shows a value", async () => /\d/.test(await page.locator(".u-value").last().textContent()));
  await page.setViewportSize({ width: 360, height: 700 });
  await until("the page fits a phone", () => page.evaluate("document.documentElement.scrollWidth <= 360"));
  expect(trouble).toEqual([]);
});

test("an interrupted run reports what it has, and fails", async () => {
  const { address, received } = await kindsServer();
  const run = launch(["load", "--address", address, "--call", "Unary", "--rate", "50", "--duration", "1h", "--json"]);
  await until("calls arrive", () => received.length > 2);
  run.child.kill("SIGINT");
  const { code, stdout } = await run.ended;
  expect(code).toBe(1);
  expect(JSON.parse(stdout)).toMatchObject({
    total: { ok: received.length },
    failures: ["the run was cut short: stopped by SIGINT"],
  });
});

test("what cannot be run ends with its cause and no stack", async () => {
  const { address } = await bareShop();
  const cases = [
    [["--address", await freeAddress(), "--call", "X"], 1, "cannot connect to"],
    [["--address", address, "--call", "X"], 1, "name the service's file with --proto"],
    [["--address", address, "--report", "no/such/report.html"], 1, "cannot write no/such/report.html"],
    [["--fault", "kill at 3s"], 2, "Write a fault such as"],
  ];
  for (const [args, code, message] of cases) {
    const result = await eropsar(["load", ...args]);
    expect(result).toMatchObject({ code, stdout: "", stderr: expect.stringContaining(message) });
    expect(result.stderr).not.toContain("    at ");
  }
});
