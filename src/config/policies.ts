import { z } from "zod";

const priority = z.int().min(1).max(9);
const milliseconds = z.int().min(1);
const names = z.array(z.string().min(1)).min(1);

/** One item of `priority.policies`. */
export const policy = z.discriminatedUnion(
  "kind",
  [
    z.strictObject({ kind: z.literal("clients") }),
    z.strictObject({ kind: z.literal("methods"), priorities: z.record(z.string(), priority) }),
    z.strictObject({ kind: z.literal("declared"), trusted: names }),
    z.strictObject({ kind: z.literal("fifo") }),
    z.strictObject({ kind: z.literal("deadline") }),
    z.strictObject({
      kind: z.literal("visits"),
      buying: names,
      highMs: milliseconds,
      mediumMs: milliseconds,
      idleMs: milliseconds.default(1_800_000),
      high: priority.default(2),
      medium: priority.default(5),
      low: priority.default(8),
    }),
    z.strictObject({ kind: z.literal("service") }),
  ],
  { error: "write { kind: K }, where K is one of clients, methods, declared, fifo, deadline, visits, service" },
);
