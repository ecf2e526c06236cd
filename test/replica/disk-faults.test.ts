import { readFileSync, rmSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { status } from "@grpc/grpc-js";
import Database from "better-sqlite3";
import { expect, test } from "vitest";
import { call, startCluster, testCluster } from "../support/cluster.js";
import {
  expectEqualStates,
  here,
  linesOf,
  logged,
  ODD_LEDGER,
  overwrite,
  stopsWith,
  succeeds,
  underLoad,
} from "./support.js";

/** No file may grow past 4 MiB, in blocks of 512 bytes. */
const SMALL_DISK = { wrapper: ["sh", "-c", 'ulimit -f 8192 && exec "$@"', "sh"] };

test("a full disk or a failed sync stops that replica, is no call's result, and loses nothing", async () => {
  const cluster = await testCluster({ service: ODD_LEDGER });
  const trigger = join(cluster.folder, "fail");
  cluster.start("a", { env: { NODE_OPTIONS: `--import=${here("failing-sync.mjs")}`, FAIL_SYNC_WHEN: trigger } });
  cluster.start("b", SMALL_DISK);
  cluster.start("c");
  await cluster.ready();
  const direct = cluster.plainClient("b");
  const load = underLoad(cluster);
  const restart = (id) => {
    cluster.start(id);
    return cluster.ready([id]);
  };

  const filling = async () => {
    const line = { text: "unkept", padding: Buffer.alloc(256 * 1024) };
    for (let count = 0; count < 100; count++) await call(direct, "Append", line);
  };
  await expect(filling()).rejects.toMatchObject({ code: status.UNAVAILABLE });
  await stopsWith(cluster, "b", /stopped for a local fault, with its data in .*: .*(I\/O error|full)/);
  await restart("b");

  writeFileSync(trigger, "");
  await stopsWith(cluster, "a", /stopped for a local fault.*EIO/);
  await restart("a");
  await load.finish();
  await expectEqualStates(cluster);
});

test("a lone replica with a full disk or a newer format stops with the cause, and keeps its data", async () => {
  const cluster = await testCluster({ size: 1, service: ODD_LEDGER });
  cluster.start("a", SMALL_DISK);
  await cluster.ready();
  const client = cluster.plainClient("a");
  const send = (number) => call(client, "Append", { text: `bloated ${number}` }, { requestId: `${number}` });
  let sent = 0;
  const filling = async () => {
    while (sent < 1000) await send(sent++);
  };
  await expect(filling()).rejects.toMatchObject({ code: status.UNAVAILABLE });
  await stopsWith(cluster, "a", /stopped for a local fault.*the state file/);

  const setFormat = (format) => {
    const state = new Database(cluster.dataOf("a", "state.db"));
    state.exec(`UPDATE _eropsar_meta SET format = ${format}`).close();
  };
  setFormat(2);
  cluster.start("a");
  await stopsWith(cluster, "a", /has format 2.*upgrade/);
  setFormat(1);

  cluster.start("a");
  await cluster.ready();
  await send(sent - 1);
  const lines = Array.from({ length: sent }, (_, number) => `bloated ${number}`);
  expect(await linesOf(client)).toEqual(lines);

  // With no peer to copy from, a lost log takes an operator's word.
  await cluster.kill("a", "SIGTERM");
  rmSync(cluster.dataOf("a", "log.db"));
  cluster.start("a");
  await stopsWith(cluster, "a", /the log of this state is missing.*eropsar recover/);
  await succeeds(cluster, "recover", "--id", "a", "--force");
  cluster.start("a");
  await cluster.ready();
  expect(await linesOf(cluster.plainClient("a"))).toEqual(lines);
});

test("a replica with a torn log, a corrupt log or a corrupt state repairs itself under load", async () => {
  const cluster = await startCluster();
  const load = underLoad(cluster);
  const damage = async (signal, harm, diagnosis) => {
    await load.progress(50);
    await cluster.admin.call(cluster.replica("c"), "CatchUp", {});
    await cluster.kill("c", signal);
    harm();
    cluster.output.set("c", []);
    cluster.start("c");
    await logged(cluster, "c", diagnosis);
    await cluster.ready();
  };
  const [log, state] = [cluster.dataOf("c", "log.db"), cluster.dataOf("c", "state.db")];

  const tear = () => truncateSync(`${log}-wal`, Math.floor(statSync(`${log}-wal`).size / 2) + 1);
  await damage("SIGKILL", tear, /will not vote until it has caught up/);
  const flipBits = () => writeFileSync(log, readFileSync(log, "latin1").replaceAll("Ledger/", "Ledger."), "latin1");
  await damage("SIGTERM", flipBits, /log.db cannot be used \(.* fails its checksum\).*installed a snapshot/s);
  const smash = () => overwrite(state, 4096, Buffer.alloc(statSync(state).size - 4096, 0xff));
  await damage("SIGTERM", smash, /state.db cannot be used \(.*corrupt.*installed a snapshot/s);
  await load.finish();
  await expectEqualStates(cluster);
});
