import { execFile } from "node:child_process";
import { once } from "node:events";
import { get } from "node:http";
import { createServer } from "node:net";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { packagePath } from "../../src/base/package-path.js";
import { parseConfig } from "../../src/config/config.js";
import { attachHttp } from "../../src/console/attach.js";
import { RunningReplica } from "../../src/replica/running-replica.js";
import { startReplica } from "../../src/start-replica.js";
import { LEDGER, newReplica } from "../support/cluster.js";
import { freeAddress } from "../support/ports.js";
import { scratchFolder } from "../support/scratch.js";
import { until } from "../support/wait.js";
import { http } from "./support.js";

async function settingsFor(ids, withHttp = true) {
  const replicas = [];
  for (const id of ids)
    replicas.push({ ...(await newReplica(id)), ...(withHttp && { httpAddress: await freeAddress() }) });
  return {
    cluster: "test",
    service: LEDGER,
    dataDir: scratchFolder(),
    execution: "inline",
    logLevel: "silent",
    replicas,
  };
}

test("an embedded replica serves the pages, says when the port is taken, and gives it back", async () => {
  const config = await settingsFor(["a"]);
  const { httpAddress } = config.replicas[0];
  const squatter = createServer().listen(Number(httpAddress.split(":")[1]), "127.0.0.1");
  await once(squatter, "listening");
  await expect(startReplica({ config, id: "a" })).rejects.toThrow(`cannot listen on ${httpAddress}: another process`);
  squatter.close();

  const replica = await startReplica({ config, id: "a" });
  onTestFinished(() => replica.close());
  await until("it is ready", async () => (await http(`http://${httpAddress}/readyz`)).status === 200);
  expect((await http(`http://${httpAddress}/metrics`)).text).toContain('eropsar_ready{group="test",replica="a"} 1');
  expect((await http(`http://${httpAddress}/main.js`)).headers["content-type"]).toContain("javascript");
  await replica.close();
  await expect(http(`http://${httpAddress}/healthz`)).rejects.toThrow("ECONNREFUSED");
});

test("a replica loads the HTTP side only if it has an httpAddress", async () => {
  const program = `
    import { createRequire } from "node:module";
    import { startReplica } from "eropsar";
    const loaded = () => Object.keys(createRequire(import.meta.url).cache).some((file) => file.includes("prom-client"));
    for (const config of JSON.parse(process.argv[1])) {
      await (await startReplica({ config, id: "a" })).close();
      console.log(loaded());
    }`;
  const configs = JSON.stringify([await settingsFor(["a"], false), await settingsFor(["a"])]);
  const args = ["--input-type=module", "--eval", program, configs];
  const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: packagePath("") });
  expect(stdout).toBe("false\ntrue\n");
});

test("replicas work for the console only while it is open", async () => {
  const config = parseConfig(await settingsFor(["a", "b"]));
  const replicas = await Promise.all(["a", "b"].map((id) => RunningReplica.start({ config, id, attach: attachHttp })));
  onTestFinished(() => Promise.all(replicas.map((replica) => replica.close())));
  await until("both are ready", () => replicas.every(({ router }) => router.view().ready));
  const listeners = () =>
    replicas.map((replica) => replica.listenerCount("driver") + replica.router.listenerCount("answered"));
  const atRest = listeners();
  const notes = [];
  for (const replica of replicas)
    replica.on("extension", (from, channel) => channel.startsWith("console") && notes.push(from));
  await replicas[0].admin.MarkDigest({}, 30_000);
  expect(notes).toEqual([]);

  const viewer = get(`http://${config.replicas[0].httpAddress}/api/live`).on("error", () => {});
  await until("b reports to a", () => notes.includes("b"));
  expect(listeners().map((count, index) => count > atRest[index])).toEqual([true, true]);
  viewer.destroy();
  await expect.poll(listeners, { timeout: 30_000 }).toEqual(atRest);
});
