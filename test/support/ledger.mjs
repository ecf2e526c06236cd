import { setTimeout as sleep } from "node:timers/promises";

// LEDGER_SLOWDOWN makes one replica's handlers that many times slower.
const slowdown = Number(process.env.LEDGER_SLOWDOWN ?? 1);

export default {
  proto: "./ledger.proto",
  migrations: ["CREATE TABLE line (number INTEGER PRIMARY KEY, text TEXT NOT NULL, padding BLOB)"],
  services: ({ db }) => {
    const insert = db.prepare("INSERT INTO line (text, padding) VALUES (?, ?) RETURNING number").pluck();
    const texts = db.prepare("SELECT text FROM line ORDER BY number").pluck();
    return {
      "test.Ledger": {
        Append({ request, context }, callback) {
          const count = insert.get(request.text, request.padding);
          if (request.workMs === 0) return callback(null, { count });
          const work = sleep(request.workMs * slowdown, undefined, { signal: context.signal });
          work.then(() => callback(null, { count }), callback);
        },
        Fail({ request }) {
          insert.get(request.text, request.padding);
          throw new Error("the handler gave up");
        },
        List() {
          const all = texts.all();
          return { count: all.length, texts: all };
        },
      },
    };
  },
};
