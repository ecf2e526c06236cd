import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

export default {
  proto: "./gate.proto",
  migrations: ["CREATE TABLE passed (text TEXT); CREATE TABLE member (client TEXT PRIMARY KEY, priority INTEGER)"],
  priority({ request }) {
    if (request.text === "boom") throw new Error("the policy blew up");
    return { priority: request.priority || undefined };
  },
  services({ db }) {
    const insert = db.prepare("INSERT INTO passed VALUES (?)");
    async function Pass({ request: { text, until, workMs }, context: { signal } }) {
      insert.run(text);
      while (until && !existsSync(until)) await sleep(5, undefined, { signal });
      if (workMs > 0) await sleep(workMs, undefined, { signal });
    }
    const Enrol = ({ request }) =>
      void db.prepare("REPLACE INTO member VALUES (?, ?)").run(request.text, request.workMs);
    const Look = () => ({ texts: db.prepare("SELECT text FROM passed ORDER BY rowid").pluck().all() });
    return { "test.Gate": { Pass, Buy: Pass, Enrol, Look } };
  },
};
