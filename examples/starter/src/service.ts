import type { ServiceModule, TypedHandlers } from "eropsar";
import type { Counter } from "./generated/starter/Counter.js";
import type { CountersHandlers } from "./generated/starter/Counters.js";

const INVALID_ARGUMENT = 3;

export default {
  proto: "../proto/counter.proto",

  // Each runs once, in order, on every replica. To change the schema, add one; never edit an old one.
  migrations: ["CREATE TABLE counter (name TEXT PRIMARY KEY, value INTEGER NOT NULL)"],

  services({ db }) {
    const add = db.prepare<[string, number], Counter>(
      "INSERT INTO counter VALUES (?, ?) ON CONFLICT DO UPDATE SET value = value + excluded.value RETURNING *",
    );
    const get = db.prepare<[string], Counter>("SELECT * FROM counter WHERE name = ?");

    // Every replica runs every call, each as one transaction. Keep all state in db, and take the time and random
    // numbers from call.context, so that the replicas stay equal.
    return {
      "starter.Counters": {
        Add({ request }) {
          if (request.name === "") throw Object.assign(new Error("name is required"), { code: INVALID_ARGUMENT });
          return add.get(request.name, request.amount);
        },

        Get({ request }) {
          return get.get(request.name) ?? { name: request.name, value: 0 };
        },
      } satisfies TypedHandlers<CountersHandlers>,
    };
  },
} satisfies ServiceModule;
