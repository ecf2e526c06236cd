import { status } from "@grpc/grpc-js";
import { expect, test, vi } from "vitest";
import { call, startCluster } from "../support/cluster.js";
import { sleep, until } from "../support/wait.js";
import { startWriters } from "../support/writers.js";

test("five replicas go on after two crashes, wait while a third is frozen, and finish when it thaws", async () => {
  const cluster = await startCluster({ size: 5 });
  const client = cluster.client();
  const writers = startWriters(client, { count: 4 });
  let alive = cluster.ids;
  for (let crashes = 0; crashes < 2; crashes++) {
    const coordinator = await cluster.coordinator(alive);
    await cluster.kill(coordinator);
    alive = alive.filter((id) => id !== coordinator);
    const before = writers.acknowledged.length;
    await until("calls are answered again", () => writers.acknowledged.length > before + 20);
  }

  expect((await cluster.run("freeze", "--id", alive[0])).code).toBe(0);
  await until("the others miss their majority", async () => !(await cluster.status(alive[1])).ready);
  let answered = 0;
  const waiting = [client, cluster.plainClient(alive[1])].map((via, index) =>
    call(via, "Append", { text: `waiting ${index}` }).then(() => answered++),
  );
  const late = call(cluster.plainClient(alive[2]), "Append", { text: "late" }, { timeoutMs: 2000 });
  await expect(late).rejects.toMatchObject({ code: status.UNAVAILABLE, details: expect.stringContaining("majority") });
  expect((await cluster.run("status")).code).toBe(1);
  expect(answered).toBe(0);

  expect((await cluster.run("unfreeze", "--id", alive[0])).code).toBe(0);
  await Promise.all(waiting);
  await writers.stop();
  expect(writers.failures).toEqual([]);
  const { texts } = await call(client, "List");
  expect(texts.toSorted()).toEqual([...writers.acknowledged, "waiting 0", "waiting 1"].toSorted());
});

test.each([1, 2, 4])("a group of %i answers, and keeps its state through a restart", async (size) => {
  const cluster = await startCluster({ size });
  for (const id of cluster.ids) await call(cluster.plainClient(id), "Append", { text: id });
  await cluster.kill("a");
  cluster.start("a");
  await cluster.ready();
  expect((await call(cluster.plainClient("a"), "List")).texts).toEqual(cluster.ids);
  expect((await cluster.verify()).equal).toBe(true);
});

test("after kill -9 of all replicas under load, every acknowledged call is there exactly once", async () => {
  const cluster = await startCluster();
  const client = cluster.client();
  const writers = startWriters(client, { count: 16 });
  for (let kills = 0; kills < 2; kills++) {
    const before = writers.acknowledged.length;
    await until("there is load", () => writers.acknowledged.length > before + 300);
    await Promise.all(cluster.ids.map((id) => cluster.kill(id)));
    for (const id of cluster.ids) cluster.start(id);
  }
  await cluster.ready();
  await writers.stop();
  expect(writers.failures).toEqual([]);
  expect((await call(client, "List")).texts.toSorted()).toEqual(writers.acknowledged.toSorted());
  expect((await cluster.verify()).equal).toBe(true);
});

test("on SIGTERM the coordinator hands over and ends with code 0, and no call fails", async () => {
  const cluster = await startCluster({ detector: { timeoutMs: 60_000 } });
  const writers = startWriters(cluster.client());
  await until("there is load", () => writers.acknowledged.length > 50);
  const coordinator = await cluster.coordinator();
  expect(await cluster.kill(coordinator, "SIGTERM")).toBe(0);
  await sleep(100);
  await writers.stop();
  expect(writers.failures).toEqual([]);
  // The heir that it saw need not be the last: the next candidate waits only 100 ms for its turn.
  const heirs = [...cluster.log(coordinator).matchAll(/"coordinator":"(\w+)"/g)].map(([, id]) => id);
  expect(cluster.ids.filter((id) => id !== coordinator)).toContain(heirs.at(-1));
});

test("a command waits out an election, and fails at once without a majority", async () => {
  const cluster = await startCluster({ size: 2 });
  await cluster.freeze("b");
  await until("nobody is ready", async () => !(await cluster.admin.survey()).some(({ status }) => status?.ready));
  const survey = vi.spyOn(cluster.admin, "survey");
  const asked = cluster.admin.ask("GetPriorities", {});
  const thaw = survey.mock.results[0].value.then(() => cluster.freeze("b", false));
  expect((await Promise.all([asked, thaw]))[0]).toMatchObject({ rows: [] });

  await cluster.kill("b");
  await until("a is alone", async () => !(await cluster.status("a")).ready);
  survey.mockClear();
  await expect(cluster.admin.ready()).rejects.toThrow("no ready majority");
  expect(survey).toHaveBeenCalledOnce();
});
