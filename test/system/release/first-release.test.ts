import { copyFileSync, mkdirSync } from "node:fs";
import { status } from "@grpc/grpc-js";
import { afterAll, beforeAll, expect, test } from "vitest";
import {
  expectEqualStates,
  linesOf,
  logged,
  ODD_LEDGER,
  stopsWith,
  succeeds,
  underLoad,
  wipe,
} from "../../replica/support.js";
import { call, Ledger, testCluster } from "../../support/cluster.js";
import { buildFirstRelease } from "./build.js";
import { FILES, fixture, LINES } from "./fixtures.js";

let first: ReturnType<typeof buildFirstRelease>;
beforeAll(() => {
  first = buildFirstRelease();
});
afterAll(() => first.remove());

test("its cluster upgrades one replica at a time under its own client's load, and can go back until the last", async () => {
  const { main } = first;
  const { clientInterceptor, fetchReply, submit } = await import(first.index);
  const cluster = await testCluster({ service: ODD_LEDGER });
  for (const id of cluster.ids) cluster.start(id, { main });
  await cluster.ready();
  const interceptor = clientInterceptor();
  cluster.clients.push(interceptor);
  const client = cluster.plainClient("a", Ledger, { interceptors: [interceptor] });
  const ticket = await submit(client, "Append", { text: "submitted" });
  const load = underLoad(cluster, client);
  const restart = async (id, options) => {
    expect(await cluster.kill(id, "SIGTERM")).toBe(0);
    cluster.start(id, options);
    await cluster.ready();
    await load.progress(10);
  };

  await restart("a");
  await restart("b");
  // Nothing that the first release cannot read has been said or stored.
  await restart("b", { main });
  await restart("c");
  await restart("b");
  for (const id of cluster.ids) expect(cluster.log(id)).not.toMatch(/"level":[56]0|cannot be read/);

  expect(await fetchReply(client, "Append", ticket)).toMatchObject({ count: 1 });
  await expect(call(client, "Append", { text: "personal" })).rejects.toMatchObject({
    code: status.INTERNAL,
    details: expect.stringContaining("/test.Ledger/Append is not deterministic"),
  });

  await cluster.kill("c", "SIGTERM");
  cluster.start("c", { main });
  await stopsWith(cluster, "c", /log format 2, and this release reads 1; upgrade eropsar/);
  cluster.start("c");
  await cluster.ready();
  await load.finish();
  await expectEqualStates(cluster);

  await cluster.kill("c");
  wipe(cluster, "c");
  cluster.start("c", { main, args: ["--join"] });
  await logged(
    cluster,
    "c",
    /refused a peer: the caller speaks peer protocol .{1,2}2.{1,2}, and this replica speaks 1/,
  );
  await expect(call(client, "Append", { text: "personal" })).rejects.toMatchObject({ code: status.INTERNAL });
});

test.each(["data directory", "backup"])("its %s opens whole", async (what) => {
  const cluster = await testCluster({ size: 1 });
  if (what === "backup") await succeeds(cluster, "restore", fixture("ledger.backup"), "--id", "a");
  else {
    mkdirSync(cluster.dataOf("a"), { recursive: true });
    for (const name of FILES) copyFileSync(fixture(name), cluster.dataOf("a", name));
  }
  cluster.start("a");
  await cluster.ready();
  const client = cluster.plainClient("a");
  const append = (text) => call(client, "Append", { text }, { clientId: "ann", requestId: encodeURI(text) });

  expect(await linesOf(client)).toEqual(LINES);
  for (const [index, text] of LINES.entries()) expect((await append(text)).count).toBe(index + 1);
  expect(await append("new")).toMatchObject({ count: LINES.length + 1, trailers: { "eropsar-priority": "2" } });
  expect(cluster.log("a")).not.toMatch(/"level":[56]0/);
});
