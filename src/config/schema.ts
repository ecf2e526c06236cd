import { resolve } from "node:path";
import { z } from "zod";
import { LIMITS } from "../base/limits.js";
import { isHost, parseAddress } from "./address.js";
import { DETECTOR_KINDS } from "./detector.js";
import { policy } from "./policies.js";

/** Marks a setting as a path in the JSON Schema, from which the environment overrides learn it. */
export const PATH_MARK = "path";

export const name = z
  .string()
  .regex(
    /^[A-Za-z0-9]([A-Za-z0-9._-]{0,61}[A-Za-z0-9])?$/,
    "use up to 63 letters, digits, dots, hyphens or underscores, with a letter or digit at each end",
  );
export const address = z
  .string()
  .refine(parseAddress, 'write host:port, such as "127.0.0.1:7001", "db-1.example.com:7001" or "[::1]:7001"');
const count = z.int().min(1);
/** Node's timers overflow past this. */
const milliseconds = count.max(2 ** 31 - 1);

/**
 * Every setting, declared once. config/schema.json (`npm run schema`) and the environment overrides derive from it.
 * Rules that span several settings are in rules.ts.
 */
export function settingsSchema(baseDir: string) {
  const path = z
    .string()
    .min(1)
    .overwrite((relative) => relative && resolve(baseDir, relative))
    .meta({ $comment: PATH_MARK });

  return z.strictObject({
    cluster: name.describe("The group's name. Replicas refuse peers and data directories of another cluster."),
    service: path.optional().describe("The service module. A program that embeds a replica passes its own instead."),
    dataDir: path.prefault("./data").describe("A replica keeps its files in <dataDir>/<id>."),
    replicas: z
      .array(
        z.strictObject({
          id: name.describe("The replica's name, also the name of its folder."),
          address: address.describe("Where clients and commands reach it."),
          peerAddress: address.describe("Where the other replicas reach it."),
          httpAddress: address.optional().describe("Where it serves /metrics, /healthz, /readyz and the console."),
        }),
      )
      .min(1)
      .max(LIMITS.members)
      .describe("The members of the group. A group of n survives floor((n-1)/2) crashes."),
    listenHost: z
      .string()
      .refine(isHost, "write a host with no port or brackets, such as 0.0.0.0 or ::")
      .optional()
      .describe("Bind this host instead of the one in the replica's addresses, such as 0.0.0.0."),
    execution: z
      .enum(["isolated", "inline"])
      .default("isolated")
      .describe("Handlers run in processes of their own (isolated) or on the replica's thread (inline)."),
    initialState: path.optional().describe("A SQLite file that a new group starts from."),
    deadlineMs: milliseconds.default(30_000).describe("A request that is not stable after this long is removed."),
    voting: z.boolean().default(false).describe("Release a reply only when a majority produced the same bytes."),
    logLevel: z
      .enum(["trace", "debug", "info", "warn", "error", "fatal", "silent"])
      .default("info")
      .describe("The least severe level that is logged."),
    queue: z
      .strictObject({
        requests: count.default(2048).describe("How many requests may wait. Past that, the lowest priority is shed."),
        perClient: count.optional().describe("How many of them one client may hold. Half of requests by default."),
      })
      .prefault({})
      .transform(({ perClient, ...queue }) => ({ ...queue, perClient: perClient ?? Math.ceil(queue.requests / 2) })),
    priority: z
      .strictObject({
        default: count.max(9).default(5).describe("The priority of a client that no table lists; 1 is the highest."),
        query: z
          .string()
          .min(1)
          .optional()
          .describe("SQL on the service's tables that takes the client id as its one parameter and gives a priority."),
        file: path.optional().describe("A separate SQLite file of priorities. Changes apply without a restart."),
        policies: z
          .array(policy)
          .default([{ kind: "clients" }])
          .describe(
            "What gives a call its priority, in order: the last with an opinion wins. The client table by default.",
          ),
        interrupt: z.boolean().default(true).describe("Interrupt and undo started work for a more urgent request."),
      })
      .prefault({}),
    starvationGuard: z
      .strictObject({
        afterMs: milliseconds.optional().describe("Promote a request that has waited this long."),
        afterDisplacements: count.optional().describe("Promote a request that was displaced this often."),
      })
      .optional(),
    sql: z
      .strictObject({
        readers: z.array(z.string().min(1)).default([]).describe("The client ids that may call Query."),
        writers: z.array(z.string().min(1)).default([]).describe("The client ids that may call Query and Execute."),
      })
      .optional()
      .describe("Serve eropsar.v1.Sql. With no client listed, only eropsar sql can use it."),
    detector: z
      .strictObject({
        kind: z
          .enum(DETECTOR_KINDS)
          .default("backoff")
          .describe("How a replica times its peers out. With nfd-l, the longest uptime also coordinates next."),
        heartbeatMs: milliseconds.default(50).describe("The time between heartbeats."),
        timeoutMs: milliseconds.default(250).describe("The shortest silence after which a peer is suspected."),
        agentSocket: path
          .optional()
          .describe("The socket of a monitoring agent for the console to show. {id} stands for the replica's id."),
      })
      .prefault({}),
    digestIntervalMs: milliseconds.default(60_000).describe("How often the replicas compare digests of their state."),
    tls: z
      .strictObject({
        ca: path.describe("The certificate of the authority that signs the others, in PEM."),
        cert: path.describe("The replica's certificate, in PEM. {id} stands for the replica's id."),
        key: path.describe("The replica's private key, in PEM. {id} stands for the replica's id."),
      })
      .optional(),
    insecure: z.boolean().default(false).describe("Allow addresses beyond loopback without TLS."),
    identity: z
      .strictObject({
        from: z
          .enum(["metadata", "certificate", "token", "hook"])
          .default("metadata")
          .describe("Where a caller's client id comes from. With metadata it is taken as given."),
        tokensFile: path.optional().describe("The file of clients and their tokens."),
      })
      .prefault({}),
    adminTokenFile: path.optional().describe("The file that holds the token for admin calls."),
  });
}

/** A checked configuration, with defaults filled in and absolute paths. */
export type Config = z.output<ReturnType<typeof settingsSchema>>;
/** A configuration as a user writes it. */
export type ConfigInput = z.input<ReturnType<typeof settingsSchema>>;
export type ReplicaConfig = Config["replicas"][number];

export function configJsonSchema(): z.core.JSONSchema.JSONSchema {
  const schema = z.toJSONSchema(settingsSchema("."), { io: "input", target: "draft-7" });
  const properties = { $schema: { type: "string" as const }, ...schema.properties };
  return { ...schema, title: "eropsar configuration", properties };
}
