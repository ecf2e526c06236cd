import { appendFileSync, existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

/** What a script gets. */
function toolsOn(db) {
  const insert = db.prepare("INSERT INTO note (text) VALUES (?)");
  const select = db.prepare("SELECT text FROM note ORDER BY id").pluck();
  return { db, note: (text) => void insert.run(String(text)), notes: () => select.all() };
}

async function run(script, tools) {
  return { json: JSON.stringify(await new Function(`return (${script})`)()(tools)) ?? "" };
}

export default {
  proto: new URL("flows.proto", import.meta.url),
  migrations: [
    `CREATE TABLE note (id INTEGER PRIMARY KEY, text TEXT NOT NULL);
     CREATE TABLE child (note INTEGER REFERENCES note DEFERRABLE INITIALLY DEFERRED);`,
  ],
  effects: {
    /** Writes its key into `log`, and gives `result` once the file `gate` exists. */
    outside: {
      attempts: 3,
      backoffMs: 10,
      timeoutMs: 5000,
      async run({ log, gate, result, fails }, { key, signal }) {
        if (log) appendFileSync(log, `${key}\n`);
        if (fails) throw new Error(fails);
        while (gate && !existsSync(gate)) await sleep(10, undefined, { signal });
        return result;
      },
    },
  },
  schedules: process.env.FLOWS_CRON && [
    {
      method: "test.Flows/Flow",
      cron: process.env.FLOWS_CRON,
      timeZone: "UTC",
      request: { script: `({ flow, note }) => flow.transaction(() => note("tick " + Date.now()))` },
    },
  ],
  services({ db }) {
    const tools = toolsOn(db);
    return {
      "test.Flows": {
        Call: (call) => run(call.request.script, { ...tools, context: call.context }),
        Stream: (call) => void call.write({ json: "1" }),
      },
    };
  },
  workflows({ db }) {
    const tools = toolsOn(db);
    return {
      "test.Flows": {
        Flow: (call, flow) => run(call.request.script, { ...tools, flow, call, context: call.context }),
        Changing: (_call, flow) => run(process.env.FLOWS_CODE, { ...tools, flow }),
      },
    };
  },
  watches({ db }) {
    const tools = toolsOn(db);
    return { "test.Flows": { Watch: ({ request, context }) => run(request.script, { ...tools, context }) } };
  },
};
