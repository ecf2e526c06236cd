import { once } from "node:events";
import { statSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { LIMITS } from "../../dist/base/limits.js";
import { loadService } from "../../dist/replica/featured-service.js";
import { checkService } from "../../dist/testing/determinism-check.js";
import { call, eropsar, serviceClient, startCluster } from "../support/cluster.js";
import { scratchFolder } from "../support/scratch.js";
import { LAB, MODES, startBench } from "../support/start-bench.js";
import { until } from "../support/wait.js";

const PROTO = LAB.replace(".mjs", ".proto");
const Lab = serviceClient(PROTO, "lab.Lab");

describe("what a handler leaves running after it has answered", () => {
  test.each(MODES)("cannot exit, $mode", async ({ isolated }) => {
    const bench = await startBench({ isolated });
    const forgetful = ({ note, sleep, memory }) => {
      memory.exit = sleep(1)
        .then(() => process.exit(1))
        .catch((error) => error.message);
      return note("kept").changes;
    };
    expect(await bench.value(forgetful)).toBe(1);
    expect(await bench.value(({ memory }) => memory.exit)).toMatch(/exit.*ignored/);
    expect(await bench.notes()).toEqual(["kept"]);
  });

  test("does not stop the group, whatever it does to its process, and not after a restart either", async () => {
    const cluster = await startCluster({ service: LAB });
    const client = cluster.client({ Client: Lab });
    const run = async (script) => JSON.parse((await call(client, "Run", { script: String(script) })).json);
    const leftovers = ["process.exit(1)", "process.kill(process.pid, 'SIGKILL')", "{ for (;;); }"];
    for (const [index, leftover] of leftovers.entries()) {
      const script = `({ note }) => { setTimeout(() => ${leftover}, 30); return note(null).lastInsertRowid }`;
      expect(await run(script)).toBe(2 * index + 1);
      expect(await run(({ note, sleep }) => sleep(60).then(() => note(null).lastInsertRowid))).toBe(2 * index + 2);
    }
    await Promise.all(cluster.ids.map((id) => cluster.kill(id)));
    for (const id of cluster.ids) cluster.start(id);
    await cluster.ready();
    expect(await run(({ note }) => note(null).lastInsertRowid)).toBe(7);
    expect((await cluster.verify()).equal).toBe(true);
  });
});

test("a read that meets the end of its executor says that it did not run", async () => {
  const bench = await startBench({ isolated: true });
  const read = bench.read(bench.script("() => new Promise(() => {})", "Read"));
  await bench.execution.close();
  const { code, trailers } = await read;
  expect([code, trailers.map(({ key, value }) => `${key}=${value}`)]).toEqual([14, ["eropsar-outcome=not-run"]]);
});

test("the write-ahead file stays bounded beside long reads that follow each other", async () => {
  const bench = await startBench({ isolated: true });
  await bench.settle(bench.script(({ db }) => void db.exec("CREATE TABLE page (id INTEGER PRIMARY KEY, data)")));
  const report = bench.script(({ db, sleep }) => sleep(60, db.prepare("SELECT count(*) FROM page").get()), "Report");
  const write = bench.script(({ db }) => void db.exec("REPLACE INTO page VALUES (1, zeroblob(2000000) || random())"));
  let writing = true;
  let reads = 0;
  const readers = Array.from({ length: 3 }, async () => {
    for (; writing; reads++) expect((await bench.read(report)).code).toBe(0);
  });
  await until("the reads are known to be long", () => reads > 6);
  let largest = 0;
  for (let written = 0; written < 3 * LIMITS.walBytes; written += 2e6) {
    // Paced by the reads, so that a busy machine changes nothing: about four writes to each.
    const before = reads;
    if (written % 8e6 === 0) await until("a read ends", () => reads > before, 200).catch(() => {});
    await bench.settle(write);
    largest = Math.max(largest, statSync(`${bench.stateFile}-wal`).size);
  }
  writing = false;
  await Promise.all(readers);
  expect(largest).toBeLessThan(1.6 * LIMITS.walBytes);
});

describe("a replicated handler that uses the network", () => {
  async function provider() {
    const server = createServer((_, response) => response.end("paid")).listen(0, "127.0.0.1");
    await once(server, "listening");
    onTestFinished(() => server.close().closeAllConnections());
    return server.address().port;
  }

  test.each([
    ["fetch", "async () => (await fetch('http://127.0.0.1:PORT')).status"],
    ["a fetch that nobody waits for", "() => void fetch('http://127.0.0.1:PORT').catch(() => {})"],
    ["http", "({ require }) => new Promise((end) => require('http').get('http://127.0.0.1:PORT', () => end(1)))"],
    ["a socket", "({ require }) => void require('net').connect(PORT, '127.0.0.1').on('error', () => {}).end()"],
  ])("fails the check: %s", async (name, script) => {
    const request = { script: script.replace("PORT", await provider()) };
    const samples = ["Read", "Run"].map((method) => ({ method, request }));
    const result = await checkService(await loadService(LAB), samples, { isolated: name === "fetch" });
    expect(result).toMatchObject({ deterministic: false, calls: [{ code: 0 }, { differs: "network" }] });
    expect(result.calls[0].differs).toBeUndefined();
  });

  test("is named at start-up, at its first call, and by the command", async () => {
    const url = `http://127.0.0.1:${await provider()}`;
    const folder = scratchFolder({
      "service.mjs": `const charge = () => fetch("${url}").then(() => ({}));
        export default { proto: ${JSON.stringify(PROTO)}, services: () => ({ "lab.Lab": {
          Run: async () => { await fetch("${url}") }, Callback: () => charge(), Read: async () => { await fetch("${url}") },
        } }) };`,
    });
    const service = join(folder, "service.mjs");
    const cluster = await startCluster({ service, size: 1 });
    const named = () => [...cluster.log("a").matchAll(/lab.Lab\/(\w+) uses the network/g)].map((match) => match[1]);
    expect(named()).toEqual(["Run"]);
    for (const method of ["Read", "Callback", "Callback"]) await call(cluster.plainClient("a", Lab), method);
    await until("the second is named", () => named().length > 1);
    expect(named()).toEqual(["Run", "Callback"]);
    const { code, stdout } = await eropsar(["check", "--service", service]);
    expect([code, stdout]).toEqual([1, expect.stringContaining("record an effect instead")]);
  });
});
