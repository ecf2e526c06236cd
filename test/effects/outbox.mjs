import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

async function post(payload, { key, number, signal }) {
  const body = JSON.stringify({ ...payload, key, number, pid: process.pid });
  const response = await fetch(process.env.OUTBOX_URL, { method: "POST", body, signal });
  if (!response.ok) throw new Error(await response.text());
  return response.text();
}

function onResult({ db, payload, result, context }) {
  db.prepare("INSERT INTO result VALUES (?, ?)").run(payload.text, `${result} at priority ${context.priority}`);
  if (result === "poison") throw new Error("cannot take poison");
}

export default {
  proto: "./outbox.proto",
  migrations: ["CREATE TABLE result (text TEXT, result TEXT)"],
  effects: {
    post: { run: post, onResult, attempts: 3, backoffMs: 40, timeoutMs: 20_000 },
    brief: { run: post, onResult, backoffMs: 1, timeoutMs: 1000 },
    slow: { run: post, backoffMs: 2000, timeoutMs: 2000 },
  },
  services({ db }) {
    async function Record({ request: { effect, text, until, fail }, context }) {
      const key = context.effect(effect || "post", { text });
      while (until && !existsSync(until)) await sleep(5, undefined, { signal: context.signal });
      if (fail) throw new Error("changed its mind");
      return { key };
    }
    const results = db.prepare("SELECT result FROM result WHERE text = ?").pluck();
    const Results = ({ request }) => ({ results: results.all(request.text) });
    return { "test.Outbox": { Record, RecordInRead: Record, Results } };
  },
};
