import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Metadata } from "@grpc/grpc-js";
import { afterAll, beforeAll, expect, test } from "vitest";
import { parse } from "yaml";
import { packagePath } from "../../src/base/package-path.js";
import { http, urlOf } from "../console/support.js";
import { Cluster, call, STEADY } from "../support/cluster.js";
import { freeAddress } from "../support/ports.js";
import { until } from "../support/wait.js";

const ALERTS = packagePath("deploy/alerts.yaml");
const TRACE_ID = "4bf92f3577b34da6a3ce929d0e0e4736";
const CALLER_ID = "00f067aa0ba902b7";

let cluster: Cluster;

beforeAll(async () => {
  // With voting, a call waits for its entry replica's own run. One that the faster replica answers has no stages.
  cluster = await Cluster.create({
    ...STEADY,
    size: 2,
    voting: true,
    service: packagePath("test/telemetry/service.mjs"),
  });
  const [a, b] = cluster.settings.replicas;
  // b has the SDK and no httpAddress, and a the reverse.
  cluster.configure({ replicas: [{ ...a, httpAddress: await freeAddress() }, b], queue: { perClient: 1 } });
  const NODE_OPTIONS = `--import ${new URL("tracing.mjs", import.meta.url)}`;
  cluster.start("a");
  cluster.start("b", { env: { NODE_OPTIONS, SPANS_FILE: join(cluster.folder, "spans") } });
  await cluster.ready();
  await cluster.setPriorities({ urgent: 1, batch: 9 });
});

afterAll(() => cluster?.stop());

const scrape = async () => (await http(urlOf(cluster, "a", "/metrics"))).text;

function promtool(args, input = "") {
  const { status, stdout, stderr } = spawnSync("promtool", args, { input, encoding: "utf8" });
  return status === 0 ? "passed" : stdout + stderr;
}

/** The sum of the series of that name that have all these labels. */
function total(metrics, name, ...labels) {
  const lines = metrics.split("\n").filter((line) => line.startsWith(`eropsar_${name}{`));
  const matching = lines.filter((line) => labels.every((label) => line.includes(label)));
  return matching.reduce((sum, line) => sum + Number(line.split(" ").at(-1)), 0);
}

test("metrics count what happened, and pass promtool", async () => {
  const client = cluster.plainClient("a");
  const batch = new Metadata();
  batch.set("eropsar-client-id", "batch");
  const endless = client.Append({ workMs: 600_000 }, batch, () => {});
  await until("it is queued", async () => total(await scrape(), "queue_requests", 'priority="9"') === 1);
  await expect(call(client, "Append", {}, { clientId: "batch" })).rejects.toMatchObject({ code: 8 });
  const { trailers } = await call(client, "Append", { workMs: 30 }, { clientId: "urgent" });
  const during = await scrape();
  endless.cancel();
  await expect(call(client, "Fail", {}, { clientId: "urgent" })).rejects.toMatchObject({ code: 2 });
  await call(client, "List");

  expect(total(during, "gep")).toBe(Number(trailers["eropsar-position"]));
  expect(total(during, "rollbacks_total", 'priority="9"')).toBe(1);
  expect(total(during, "call_duration_seconds_bucket", 'priority="1"', 'le="0.025"')).toBe(0);
  expect(total(during, "call_duration_seconds_bucket", 'priority="1"', 'le="30"')).toBe(1);
  expect(total(during, "stage_duration_seconds_sum", 'priority="1"', 'stage="process"')).toBeGreaterThan(0.025);
  const metrics = await scrape();
  expect(total(metrics, "calls_total")).toBe(4);
  expect(total(metrics, "calls_total", 'method="/test.Ledger/Fail"', 'code="UNKNOWN"')).toBe(1);
  expect(total(metrics, "refusals_total")).toBe(1);
  expect(total(metrics, "refusals_total", 'priority="9"', 'code="RESOURCE_EXHAUSTED"')).toBe(1);
  expect(total(metrics, "removals_total", 'reason="clientShare"')).toBe(1);
  expect(total(metrics, "call_duration_seconds_count", 'priority="5"')).toBe(1);
  expect(metrics).not.toMatch(/urgent|batch/);

  expect(promtool(["check", "metrics"], metrics)).toBe("passed");
  expect(promtool(["check", "metrics"], metrics.replaceAll("calls_total", "calls"))).toContain("_total");
  const names = [...metrics.matchAll(/^# TYPE (\S+)/gm)].map(([, name]) => name);
  const manual = readFileSync(packagePath("docs/reference/metrics.md"), "utf8");
  expect(names.filter((name) => !manual.includes(`\`${name}\``))).toEqual([]);
  const rules = parse(readFileSync(ALERTS, "utf8")).groups.flatMap((group) => group.rules);
  for (const name of rules.flatMap(({ expr }) => expr.match(/eropsar_\w+/g))) expect(metrics).toContain(`\n${name}{`);
});

test("the example alerts pass promtool, and fire when they should", () => {
  expect(promtool(["check", "rules", "--lint-fatal", ALERTS])).toBe("passed");
  expect(promtool(["test", "rules", packagePath("test/telemetry/alert-cases.yaml")])).toBe("passed");
});

test("trace context reaches the handler, and a sampled call has a span for each stage", async () => {
  const client = cluster.plainClient("b");
  const traceparent = `00-${TRACE_ID}-${CALLER_ID}-01`;
  const unsampled = `00-${"7".repeat(32)}-${CALLER_ID}-00`;
  await call(client, "Append", {}, { headers: { traceparent: unsampled } });
  await call(client, "Append", {}, { headers: { traceparent: "nonsense" } });
  const startedAt = Date.now();
  const headers = { traceparent, tracestate: "shop=1" };
  const { trailers } = await call(client, "Append", { workMs: 30 }, { clientId: "urgent", headers });
  const endedAt = Date.now();
  expect((await call(cluster.plainClient("a"), "List")).texts.at(-1)).toBe(`${traceparent} shop=1`);

  const all = readFileSync(join(cluster.folder, "spans"), "utf8").trim().split("\n").map(JSON.parse);
  expect(all.filter(({ name }) => name === "test.Ledger/Append")).toHaveLength(2);
  const stages = all.filter(({ traceId }) => traceId === TRACE_ID);
  const whole = stages.pop();
  expect(whole).toMatchObject({ name: "test.Ledger/Append", parent: CALLER_ID });
  expect(whole.attributes).toMatchObject({
    "rpc.system.name": "grpc",
    "rpc.method": "test.Ledger/Append",
    "rpc.status_code": "OK",
    "server.address": "127.0.0.1",
    "rpc.system": "grpc",
    "rpc.grpc.status_code": 0,
    "eropsar.priority": 1,
    "eropsar.position": Number(trailers["eropsar-position"]),
    "eropsar.client_id": "urgent",
  });
  expect(stages.map(({ name, parent }) => [name, parent])).toEqual(
    ["order", "dispatch", "process", "stabilize"].map((stage) => [`eropsar.${stage}`, whole.spanId]),
  );
  expect(stages[2].endMs - stages[2].startMs).toBeGreaterThan(25);
  for (const { startMs, endMs } of [whole, ...stages]) {
    expect(startMs).toBeGreaterThan(startedAt - 2);
    expect(endMs).toBeLessThan(endedAt + 2);
  }
});

test("a span is an error only for the codes that are a server's fault", async () => {
  const client = cluster.plainClient("b");
  const caller = { clientId: "spans", requestId: "used" };
  await expect(call(client, "Fail", {}, caller)).rejects.toMatchObject({ code: 2 });
  await expect(call(client, "Fail", { text: "another" }, caller)).rejects.toMatchObject({ code: 3 });
  const spans = readFileSync(join(cluster.folder, "spans"), "utf8").trim().split("\n").map(JSON.parse);
  const ours = spans.filter(({ attributes }) => attributes["eropsar.client_id"] === "spans");
  expect(
    ours.map(({ status, attributes }) => [status.code, attributes["rpc.status_code"], attributes["error.type"]]),
  ).toEqual([
    [2, "UNKNOWN", "UNKNOWN"],
    [0, "INVALID_ARGUMENT", undefined],
  ]);
});
