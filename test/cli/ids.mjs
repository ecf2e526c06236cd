import crypto, { randomBytes } from "node:crypto";
import { existsSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { customRandom, nanoid, urlAlphabet } from "nanoid";
import { monotonicFactory, ulid } from "ulid";
import { v4, v7 } from "uuid";

const nextUlid = monotonicFactory();
const safeNanoid = customRandom(urlAlphabet, 21, randomBytes);

/** Where this Node has them. */
function builtIn() {
  const { Now } = globalThis.Temporal ?? {};
  const times = Now && [Now.instant(), Now.zonedDateTimeISO(), Now.plainTimeISO(), Now.instant().toLocaleString()];
  return [crypto.randomUUIDv7?.(), times];
}

export default {
  proto: "./ids.proto",
  migrations: ["CREATE TABLE id (text TEXT)"],
  services({ db }) {
    const insert = db.prepare("INSERT INTO id VALUES (?) RETURNING text");
    return {
      "test.Ids": {
        Nanoid: () => insert.get(nanoid()),
        UuidV7: () => insert.get(v7()),
        // Slow enough to run aside, and with the id in no reply.
        MonotonicUlid: () => sleep(30).then(() => void insert.get(nextUlid())),
        async Safe({ request: { text: gate }, context }) {
          const ids = [safeNanoid(), v4(), v7({ random: randomBytes(16) }), ulid(), context.now, ...builtIn()];
          const row = insert.get(JSON.stringify(ids));
          if (gate) writeFileSync(`${gate}.begun`, "");
          while (gate && !existsSync(gate)) await sleep(5, undefined, { signal: context.signal });
          return row;
        },
      },
    };
  },
};
