import { existsSync } from "node:fs";
import { join } from "node:path";
import { Metadata, status } from "@grpc/grpc-js";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { Cluster, call, serviceClient, startCluster } from "../support/cluster.js";
import { isAlive, treeOf } from "../support/process-tree.js";
import { LAB } from "../support/start-bench.js";
import { sleep, until } from "../support/wait.js";
import { VICTIMS } from "./storm.js";

/** Summed over the replicas. For the long run: INTERRUPTIONS=10000 npx vitest run replicas -t random */
const INTERRUPTIONS = Number(process.env.INTERRUPTIONS ?? 300);
const Lab = serviceClient(LAB.replace(".mjs", ".proto"), "lab.Lab");
const PLACES = {
  a: { TZ: "Asia/Kathmandu", LANG: "de_DE.UTF-8", LC_ALL: "de_DE.UTF-8" },
  b: { TZ: "America/Sao_Paulo", LANG: "tr_TR.UTF-8", LC_ALL: "tr_TR.UTF-8" },
  c: { TZ: "UTC", LANG: "sv_SE.UTF-8", LC_ALL: "sv_SE.UTF-8" },
};

const ENDLESS = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n";
const WAIT_FOR_PROGRAM = "({ require }) => require('node:child_process').execSync('sleep 600')";

const useEverySource = async ({ db, note, crypto, named, call, sleep }) => {
  await sleep(1);
  const date = new Date(2020, 0, 2, 3, 4, 5);
  const fixed = [
    date.toISOString(),
    String(date),
    date.getHours() + date.getTimezoneOffset(),
    date.toLocaleString(),
    new Intl.DateTimeFormat("xx", { timeStyle: "long" }).format(date).replace(/\s/g, " "),
    ["2020-01-02T03:04:05", "Jan 2 2020 03:04:05", "2020-01-02 05:04:05+02:00"].map((text) => new Date(text) - date),
    (1234.5).toLocaleString(),
    "I".toLocaleLowerCase(),
    ["z", "ä"].sort((x, y) => x.localeCompare(y)),
    Date.now() === call.context.now && date instanceof Date && date.constructor === Date,
  ];
  const drawn = [
    Date(),
    new Date(),
    new Intl.DateTimeFormat("en", { timeStyle: "full" }).format(),
    Math.random(),
    crypto.randomUUID(),
    named.randomUUID(),
    named.randomInt(5, 1e9),
    named.randomBytes(9).toString("hex"),
    await new Promise((resolve) => crypto.randomFill(Buffer.alloc(9), 2, (_, bytes) => resolve(bytes))),
    crypto.getRandomValues(new Uint32Array(2)),
    globalThis.crypto.getRandomValues(new Uint8Array(4)),
    globalThis.crypto.randomUUID(),
    db
      .prepare("SELECT random(), hex(randomblob(4)), datetime('now', 'localtime'), datetime(0, 'auto', 'utc')")
      .raw()
      .get(),
  ];
  note(JSON.stringify([fixed, drawn]));
  return fixed;
};

describe("three isolated replicas in different zones and languages", () => {
  let cluster: Cluster;
  let client: unknown;
  const run = async (script, options = {}) => {
    const { json } = await call(client, "Run", { script: String(script) }, options);
    return json && JSON.parse(json);
  };
  /** Resolves once the handler has started somewhere. */
  async function begin(name, rest, options = { clientId: "slow" }) {
    const mark = join(cluster.folder, name);
    const reply = run(`async (tools) => { tools.appendFileSync("${mark}", ""); return (${rest})(tools) }`, options);
    reply.catch(() => {});
    await until(`${name} starts`, () => existsSync(mark));
    return { reply };
  }

  beforeAll(async () => {
    // A busy machine can keep a replica off the cores for longer than the default. A blocked thread takes the whole 5 s.
    cluster = await Cluster.create({ service: LAB, detector: { timeoutMs: 2000 } });
    cluster.nodeFlags = [];
    for (const id of cluster.ids) cluster.start(id, { env: PLACES[id] });
    await cluster.ready();
    await cluster.setPriorities({ urgent: 1, slow: 9 });
    client = cluster.client({ Client: Lab });
  });
  afterAll(() => cluster.stop());

  test("end equal with every source of time and chance, through rollbacks and a restart", async () => {
    const slow = await begin(
      "sources",
      `async (tools) => { await (${useEverySource})(tools); await tools.sleep(300) }`,
    );
    expect(await run(useEverySource, { clientId: "urgent" })).toEqual([
      "2020-01-02T03:04:05.000Z",
      "Thu Jan 02 2020 03:04:05 GMT+0000 (Coordinated Universal Time)",
      3,
      expect.stringMatching(/^1\/2\/2020, 3:04:05\sAM$/),
      "3:04:05 AM UTC",
      [0, 0, 0],
      "1,234.5",
      "i",
      ["ä", "z"],
      true,
    ]);
    await cluster.kill("b");
    await Promise.all([slow.reply, run(useEverySource)]);
    cluster.start("b", { env: { ...PLACES.b, TZ: "Pacific/Auckland" } });
    await cluster.ready();
    expect(await run(({ db }) => db.prepare("SELECT count(*) FROM note").pluck().get())).toBe(3);
    expect((await cluster.verify()).equal).toBe(true);
  });

  test("keep their coordinator through a 5 s busy loop, which an urgent call overtakes", async () => {
    const coordinator = await cluster.coordinator();
    const released = join(cluster.folder, "released");
    const slow = await begin("busy", `({ existsSync }) => { while (!existsSync("${released}")); return 1 }`);
    for (const end = Date.now() + 5000; Date.now() < end; await sleep(250)) {
      for (const id of cluster.ids) expect((await cluster.status(id)).coordinator).toBe(coordinator);
    }
    await run(`({ appendFileSync }) => appendFileSync("${released}", "")`, { clientId: "urgent" });
    expect(await slow.reply).toBe(1);
  });

  test("stay equal through interruptions at random moments", { timeout: 400_000 + 100 * INTERRUPTIONS }, async () => {
    for (const body of VICTIMS) {
      const script = `async ({ db, note, sleep, burn }) => { note(null); ${body} }`;
      const metadata = new Metadata();
      metadata.set("eropsar-client-id", "slow");
      let victim: unknown;
      const sendVictim = () => {
        // A long run outlasts the deadline.
        victim = client.Run({ script }, metadata, (error) => error.code === status.DEADLINE_EXCEEDED && sendVictim());
      };
      sendVictim();
      for (let round = 0; round < INTERRUPTIONS / cluster.ids.length / VICTIMS.length; round++) {
        await sleep(Math.random() * 3);
        await run(({ note }) => note(crypto.randomUUID()), { clientId: "urgent" });
      }
      victim.cancel();
    }
    expect(await run(({ db }) => db.prepare("SELECT * FROM note WHERE text IS NULL").all())).toEqual([]);
    expect((await cluster.verify()).equal).toBe(true);
    for (const id of cluster.ids) expect(cluster.log(id)).not.toMatch(/executor died|HandlerWarning/);
  });

  test.each([
    ["never yields", "({ note }) => { note('faulty'); for (;;); }"],
    ["runs an endless statement", `({ db, note }) => { note('faulty'); db.exec("${ENDLESS}") }`],
    ["waits for an endless program", `({ note, require }) => { note('faulty'); (${WAIT_FOR_PROGRAM})({ require }) }`],
    ["never answers", "({ note }) => new Promise(() => note('faulty'))"],
    ["ends its process", "({ note }) => { note('faulty'); process.exit(1) }"],
    ["commits and fails", "({ db, note }) => { db.exec('BEGIN'); note('faulty'); db.exec('COMMIT; COMMIT') }"],
    ["breaks a deferred key", "({ db, note }) => { note('faulty'); db.exec('INSERT INTO child VALUES (1)') }"],
  ])("outlive a handler that %s", async (_, script) => {
    await expect(run(script, { timeoutMs: 1000 })).rejects.toThrow();
    expect(await run(({ db }) => db.prepare("SELECT * FROM note WHERE text = 'faulty'").all())).toEqual([]);
    expect(cluster.ids.every((id) => cluster.running(id))).toBe(true);
    expect((await cluster.verify()).equal).toBe(true);
  });

  test("say which method they had to stop", async () => {
    // On a slow machine the deadline may pass before the statement begins, and then nothing has to be stopped.
    await until("a has stopped a statement", async () => {
      if (cluster.log("a").includes("stopped /lab.Lab/Run by force in the midst of a SQL statement")) return true;
      await run(`({ db }) => db.exec("${ENDLESS}")`, { timeoutMs: 3000 });
    });
    expect((await cluster.verify()).equal).toBe(true);
  });

  test("tell a caller who was overtaken how its request fared, and what to do if it ran out of time", async () => {
    const slow = await begin("late", "({ sleep }) => sleep(60_000)", { clientId: "slow", timeoutMs: 4000 });
    await run("() => 1", { clientId: "urgent" });
    await expect(slow.reply).rejects.toMatchObject({
      code: status.DEADLINE_EXCEEDED,
      details: expect.stringMatching(/overtaken once \(resumed \d, repeated \d\): .*longer deadline.*starvationGuard/),
    });
  });

  test.runIf(process.platform === "linux")("end with all that they started, whatever that is doing", async () => {
    await begin("program", WAIT_FOR_PROGRAM);
    await begin("statement", `({ db }) => db.exec("${ENDLESS}")`, { clientId: "urgent" });
    const trees = cluster.ids.map((id) => treeOf(cluster.processes.get(id).child.pid));
    for (const tree of trees) expect(tree.length).toBeGreaterThan(1);
    expect(await Promise.all([cluster.kill("a", "SIGTERM"), cluster.kill("b", "SIGTERM"), cluster.kill("c")])).toEqual([
      0,
      0,
      null,
    ]);
    await until("no process is left", () => !trees.flat().some(isAlive));
  });
});

test("the Python backend is preempted, restored after it dies, and replayed after its replica dies", async () => {
  const folder = join(import.meta.dirname, "../../examples/python-backend");
  const cluster = await startCluster({ service: join(folder, "service.mjs") });
  await cluster.setPriorities({ urgent: 1, slow: 9 });
  const client = cluster.client({ Client: serviceClient(join(folder, "bank.proto"), "bank.Bank") });
  const deposit = async (cents) =>
    (await call(client, "Deposit", { account: "ann", cents }, { clientId: "urgent" })).cents;
  const backends = (id) => [...cluster.log(id).matchAll(/backend (\d+) is serving/g)].map((match) => Number(match[1]));

  expect(await deposit(100)).toBe("100");
  await expect(deposit(-500)).rejects.toMatchObject({ code: 9, details: "the balance is too low" });
  const interest = call(client, "PayInterest", { percent: 10, auditMs: 2000 }, { clientId: "slow" });
  await until("the interest is under way", () => cluster.ids.some((id) => cluster.log(id).includes("auditing")));
  expect(await deposit(100)).toBe("200");
  for (const id of cluster.ids) process.kill(backends(id)[0], "SIGKILL");
  expect((await interest).paidCents).toBe("20");

  const victim = await cluster.coordinator();
  await cluster.kill(victim);
  expect(await deposit(1)).toBe("221");
  cluster.start(victim);
  await cluster.ready();
  expect((await cluster.verify()).equal).toBe(true);
});
