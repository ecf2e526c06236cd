import { setTimeout as sleep } from "node:timers/promises";
import { Metadata } from "@grpc/grpc-js";

const COUNT = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT ?) SELECT count(*) FROM n";

/** What a handler may do after its write. These take time, and the call counts like any other. */
export const SLOW = {
  await: ({ signal }) => sleep(8, undefined, { signal }),
  "long await": ({ signal }) => sleep(60, undefined, { signal }),
  compute() {
    for (const end = performance.now() + 30; performance.now() < end; );
  },
  "long statement": ({ db }) => db.prepare(COUNT).get(300_000),
};

/** These may fail their own call. */
export const CARELESS = {
  "late exit": () => void sleep(1).then(() => process.exit(1)),
  "trailer twice"({ trailers }) {
    trailers.add("etag", "1");
    trailers.add("etag", "2");
  },
  "large request"() {},
};

/** These must fail their call, and leave no writes. */
export const FATAL = {
  "endless statement": ({ db }) => db.prepare(COUNT).get(-1),
  "endless loop"() {
    for (;;);
  },
  exit: () => process.exit(1),
  "differs on each replica": ({ db }) => db.prepare("REPLACE INTO scratch VALUES (1, ?)").run(process.pid),
  "last rowid": ({ db }) => db.exec("INSERT INTO scratch VALUES (9223372036854775807, 0), (NULL, 0)"),
};

/** Returns the call's trailers. */
export async function makeTrouble(name, db, signal) {
  const trailers = new Metadata();
  await (SLOW[name] ?? CARELESS[name] ?? FATAL[name])({ db, signal, trailers });
  return trailers;
}
