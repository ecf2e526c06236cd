// Interrupts isolated handlers at random moments, and looks for hangs and damage.
// Usage: npx tsx test/execution/storm.ts [INTERRUPTIONS] [FRESH_EXECUTORS]
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Bench } from "../support/executor-bench.js";

/** Each goes on for ever. */
export const VICTIMS = [
  "for (;;);",
  "for (;;) await null;",
  "await sleep(1); for (;;) Math.random();",
  "for (;;) await sleep(0);",
  "for (;;) { await new Promise(setImmediate); burn(0.2); }",
  "for (;;) clearTimeout(setTimeout(() => {}, 1));",
  "for (;;) { note(null); burn(0.05); }",
  "for (;;) { await note(null); burn(0.05); }",
  "for (;;) try { db.exec('INSERT OR ROLLBACK INTO strict VALUES (1), (1)') } catch {}",
  "for (;;) try { db.prepare('nonsense') } catch { burn(0.01) }",
  "for (;;) try { db.transaction(() => { note(null); db.exec('INSERT INTO child VALUES (1)') })() } catch { await null }",
  "for (;;) for (const row of db.prepare('SELECT twice(id), date() FROM note LIMIT 5').iterate()) burn(0.02);",
  "await new Promise(() => { setImmediate(() => {}); setImmediate(() => { for (;;); }); setImmediate(() => {}) });",
  "await new Promise(function again() { process.nextTick(again) });",
];

/** Lends `use` a function that opens isolated benches, and leaves nothing behind. */
async function withBenches(use) {
  const folder = mkdtempSync(join(tmpdir(), "eropsar-"));
  const benches = [];
  try {
    return await use(async () => {
      benches.push(await Bench.open({ isolated: true, stateFile: join(folder, `${benches.length}.db`) }));
      return benches.at(-1);
    }, folder);
  } finally {
    await Promise.all(benches.map((bench) => bench.execution.close()));
    rmSync(folder, { recursive: true, force: true });
  }
}

/** Overtakes each victim many times and then removes it. The state must be that of an undisturbed execution. */
export function storm(interruptions, progress = () => {}) {
  return withBenches(async (open) => {
    const [shaken, calm] = [await open(), await open()];
    const urgent = shaken.script(
      "async ({ note, sleep }) => { if (Math.random() < 0.2) await sleep(0); note(crypto.randomUUID()) }",
    );
    const waitsMs = [];
    const reruns = { resumed: 0, repeated: 0 };
    let kills = 0;
    for (const [index, body] of VICTIMS.entries()) {
      // Priorities are learned apart, so each victim starts out in the writer.
      const victim = shaken.script(`async ({ db, note, sleep, burn }) => { note(null); ${body} }`);
      const send = () => shaken.history[shaken.append(victim, 2 + index) - 1].serial;
      let serial = send();
      while (reruns.resumed + reruns.repeated < (interruptions * (index + 1)) / VICTIMS.length) {
        await sleep(Math.random() * 3);
        const sentAt = performance.now();
        const position = shaken.insert(shaken.history.length, urgent);
        const { code, details } = await shaken.outcome(position);
        if (code !== 0) throw new Error(`after "${body}" a request failed: ${details}`);
        waitsMs.push(performance.now() - sentAt);
        shaken.stabilize(position);
        const reports = shaken.reports.splice(0);
        for (const report of reports) {
          if (report.type === "rerun" && report.serial === serial) reruns[report.how]++;
          if (report.type === "restarted") kills++;
        }
        // One that has cost a writer may wait for a quiet that never comes.
        if (reports.some(({ type, inDatabase }) => type === "restarted" && inDatabase)) {
          shaken.rewrite(shaken.history.length, []);
          serial = send();
        }
      }
      progress(`${body} ${JSON.stringify({ ...reruns, kills })}`);
      shaken.rewrite(shaken.history.length, []);
    }
    calm.rewrite(calm.history.length + 1, shaken.history.slice(calm.history.length));
    calm.stabilize(calm.history.length);
    waitsMs.sort((a, b) => a - b);
    const [p50Ms, p99Ms] = [0.5, 0.99].map((share) => waitsMs[Math.floor(share * waitsMs.length)]);
    return { ...reruns, kills, equal: (await shaken.digest()) === (await calm.digest()), p50Ms, p99Ms };
  });
}

const LAZY = [
  "[crypto.getRandomValues(new Uint8Array(4)).length, (await crypto.subtle.digest('SHA-256', new Uint8Array())).byteLength]",
  "[new Intl.DateTimeFormat('de', { dateStyle: 'full' }).format(0), new Intl.Collator('sv').compare('z', 'ä')]",
  "[require('yaml').parse('a: 1'), typeof require('kysely').Kysely]",
];
const USED = JSON.stringify([
  [4, 32],
  ["Donnerstag, 1. Januar 1970", -1],
  [{ a: 1 }, "function"],
]);

/** Interrupts each new executor while a handler is first using things that load lazily, and then uses them again. */
export function firstUses(executors) {
  return withBenches(async (open, folder) => {
    const damaged = [];
    for (let index = 0; index < executors; index++) {
      const bench = await open();
      const mark = join(folder, `started-${index}`);
      const inTurn = [...LAZY.slice(index % 3), ...LAZY.slice(0, index % 3)];
      const victim = `async ({ require, appendFileSync }) => { appendFileSync("${mark}", ""); ${inTurn.join(";")}; for (;;); }`;
      const position = bench.append(bench.script(victim), 9);
      while (!existsSync(mark)) await new Promise(setImmediate);
      await sleep(Math.random() * 2);
      bench.rewrite(position, [bench.job(bench.script(`async ({ require }) => [${LAZY}]`), 1)]);
      const { value, details } = await bench.outcome(position);
      if (JSON.stringify(value) !== USED) damaged.push(details || value);
      await bench.execution.close();
    }
    return { executors, damaged };
  });
}

if (process.argv[1] === import.meta.filename) {
  const result = {
    ...(await storm(Number(process.argv[2] ?? 10_000), (line) =>
      console.error(`${Math.round(process.uptime())} s: ${line}`),
    )),
    ...(await firstUses(Number(process.argv[3] ?? 50))),
  };
  console.log(process.version, result);
  process.exitCode = result.equal && result.damaged.length === 0 ? 0 : 1;
}
