// Records heartbeats between two busy processes that saturate the machine:
// tsx bench/detectors/record.ts FILE [SECONDS] [EXTRA]
// EXTRA more processes compete for the cores.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { availableParallelism } from "node:os";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { monotonicMs } from "../../src/monitor/processes.js";
import { PERIOD_MS, TRACE_HEADER } from "./traces.js";

const [file, seconds = "120", extra = String(availableParallelism())] = process.argv.slice(2);
const durationMs = Number(seconds) * 1000;
if (file === undefined || !(durationMs > 0)) throw new Error("usage: record.ts FILE [SECONDS] [EXTRA]");

/** Keeps an event loop as full as a saturated replica's: turns of a few milliseconds that leave garbage behind. */
const BUSY = `
  const kept = [];
  (function turn() {
    for (let index = 0; index < 20000; index++) kept[Math.floor(Math.random() * 50000)] = { text: "row " + index };
    setImmediate(turn);
  })();
  setTimeout(() => process.exit(), ${durationMs + 5000});`;

const sender = (port: number): string => `
  const socket = require("node:net").connect({ host: "127.0.0.1", port: ${port}, noDelay: true });
  const now = () => Number(process.hrtime.bigint()) / 1e6;
  const start = now();
  let last = -1;
  setInterval(() => {
    const sequence = Math.floor((now() - start) / ${PERIOD_MS});
    if (sequence > last) socket.write((last = sequence) + "," + now() + "\\n");
  }, 1);
  ${BUSY}`;

const lines: string[] = [];
const startedAt = monotonicMs();
const server = createServer((socket) => {
  const heartbeats = createInterface({ input: socket }).on("error", () => {});
  heartbeats.on("line", (line) => {
    const [sequence, sentAt] = line.split(",").map(Number);
    lines.push([sequence, (sentAt - startedAt).toFixed(1), (monotonicMs() - startedAt).toFixed(1)].join());
  });
});
await once(server.listen(0, "127.0.0.1"), "listening");

const scripts = [sender((server.address() as AddressInfo).port), ...Array(Number(extra)).fill(BUSY)];
const children = scripts.map((script) => spawn(process.execPath, ["-e", script], { stdio: "inherit" }));
new Function(BUSY)();
await sleep(durationMs);
for (const child of children) child.kill();
writeFileSync(file, `${[TRACE_HEADER, ...lines].join("\n")}\n`);
process.exit();
