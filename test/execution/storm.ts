// Interrupts isolated handlers at random moments, and compares the state with that of an undisturbed execution.
// Usage: npx tsx test/execution/storm.ts [INTERRUPTIONS]
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Bench } from "./bench.js";

/** Each goes on for ever. */
export const VICTIMS = [
  "for (;;);",
  "for (;;) await null;",
  "await sleep(1); for (;;) Math.random();",
  "for (;;) await sleep(0);",
  "for (;;) { await new Promise(setImmediate); burn(0.2); }",
  "for (;;) clearTimeout(setTimeout(() => {}, 1));",
  "for (;;) { note(null); burn(0.05); }",
  "for (;;) try { db.exec('INSERT OR ROLLBACK INTO strict VALUES (1), (1)') } catch {}",
  "for (;;) try { db.prepare('nonsense') } catch { burn(0.01) }",
  "for (;;) try { db.transaction(() => { note(null); db.exec('INSERT INTO child VALUES (1)') })() } catch { await null }",
  "for (;;) for (const row of db.prepare('SELECT twice(id), date() FROM note LIMIT 5').iterate()) burn(0.02);",
  "await new Promise(() => { setImmediate(() => {}); setImmediate(() => { for (;;); }); setImmediate(() => {}) });",
  "await new Promise(function again() { process.nextTick(again) });",
];

export async function storm(interruptions) {
  const folder = mkdtempSync(join(tmpdir(), "eropsar-"));
  const open = (name) => Bench.open({ isolated: true, stateFile: join(folder, name) });
  const [shaken, calm] = [await open("shaken.db"), await open("calm.db")];
  try {
    const urgent = shaken.script(
      "async ({ note, sleep }) => { if (Math.random() < 0.2) await sleep(0); note(crypto.randomUUID()) }",
    );
    const waitsMs = [];
    for (let round = 0; waitsMs.length < interruptions; round++) {
      const body = VICTIMS[round % VICTIMS.length];
      const victim = shaken.script(`async ({ db, note, sleep, burn }) => { note(null); ${body} }`);
      // The victim starts in the same turn as the marker ends, so it is running when the marker's reply is seen.
      const position = shaken.history.length + 2;
      shaken.rewrite(position - 1, [shaken.job(shaken.script("() => 0")), shaken.job(victim)]);
      await shaken.outcome(position - 1);
      if (Math.random() < 0.5) await sleep(Math.random() * 3);
      const sentAt = performance.now();
      shaken.rewrite(position, [shaken.job(urgent, 1)]);
      const { code, details } = await shaken.outcome(position);
      if (code !== 0) throw new Error(`after "${body}" a request failed: ${details}`);
      waitsMs.push(performance.now() - sentAt);
      shaken.execution.send([{ type: "stable", position }]);
    }
    calm.rewrite(calm.history.length + 1, shaken.history.slice(calm.history.length));
    calm.execution.send([{ type: "stable", position: calm.history.length }]);
    waitsMs.sort((a, b) => a - b);
    const [p50Ms, p99Ms] = [0.5, 0.99].map((share) => waitsMs[Math.floor(share * waitsMs.length)]);
    return { interruptions, equal: (await shaken.digest()) === (await calm.digest()), p50Ms, p99Ms };
  } finally {
    await Promise.all([shaken.execution.close(), calm.execution.close()]);
    rmSync(folder, { recursive: true, force: true });
  }
}

if (process.argv[1] === import.meta.filename) {
  const result = await storm(Number(process.argv[2] ?? 10_000));
  console.log(result);
  process.exitCode = result.equal ? 0 : 1;
}
