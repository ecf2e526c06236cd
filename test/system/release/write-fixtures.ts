// Has the first release write the files in fixtures/. They are committed, and there is no reason to write them again.
import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync, rmSync } from "node:fs";
import { Cluster, call } from "../../support/cluster.js";
import { buildFirstRelease } from "./build.js";
import { FILES, fixture, LINES } from "./fixtures.js";

const { main, remove } = buildFirstRelease();
const cluster = await Cluster.create({ size: 1 });

async function append(texts) {
  cluster.start("a", { main });
  await cluster.ready();
  await cluster.setPriorities({ ann: 2 });
  const client = cluster.plainClient("a");
  for (const text of texts) await call(client, "Append", { text }, { clientId: "ann", requestId: encodeURI(text) });
}

try {
  rmSync(fixture(""), { recursive: true, force: true });
  mkdirSync(fixture(""));
  await append(LINES.slice(0, 2));
  await cluster.kill("a", "SIGTERM");
  // The state is left behind the log, as a power cut leaves it, so whoever opens them must replay.
  copyFileSync(cluster.dataOf("a", "state.db"), fixture("state.db"));
  await append(LINES.slice(2));
  execFileSync(process.execPath, [main, "backup", fixture("ledger.backup"), "--config", cluster.configFile]);
  await cluster.kill("a", "SIGTERM");
  for (const name of FILES) if (name !== "state.db") copyFileSync(cluster.dataOf("a", name), fixture(name));
} finally {
  await cluster.stop();
  remove();
}
