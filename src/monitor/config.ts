import { isIPv6 } from "node:net";
import { dirname, join, resolve } from "node:path";
import { z } from "zod";
import { UserError } from "../base/errors.js";
import { LIMITS } from "../base/limits.js";
import { parseAddress } from "../config/address.js";
import { SettingsFile } from "../config/document.js";
import { address, name } from "../config/schema.js";
import { STYLES } from "./targets.js";

export const periodMs = z.int().min(10).max(3_600_000);
export const marginMs = z.int().min(0).max(3_600_000);

function monitorSchema(baseDir: string) {
  const path = z
    .string()
    .min(1)
    .overwrite((relative) => resolve(baseDir, relative));
  return z
    .strictObject({
      domain: name,
      secretFile: path,
      dataDir: path.prefault("./data"),
      agents: z
        .array(z.strictObject({ id: name, address, relayAddress: address.optional(), via: name.optional() }))
        .min(1)
        .max(LIMITS.members),
      periodMs: periodMs.default(100),
      subSlots: z.int().min(1).max(256).default(16),
      leaseMs: periodMs.default(2000),
      guardMs: periodMs.default(500),
      targets: z
        .strictObject({
          style: z.enum(STYLES).default("push"),
          detector: z.string().default("nfd-e"),
          periodMs: periodMs.default(200),
          marginMs: marginMs.default(600),
        })
        .prefault({}),
      election: z.strictObject({ periodMs: periodMs.default(330), marginMs: marginMs.default(670) }).prefault({}),
    })
    .superRefine((config, context) => {
      const refuse = (message: string, ...path: PropertyKey[]): void =>
        context.addIssue({ code: "custom", message, path });
      // A renewal takes up to three periods, and falling back to the relay as many again.
      const leastLeaseMs = config.guardMs + 8 * config.periodMs;
      if (config.leaseMs < leastLeaseMs) refuse(`use at least guardMs + 8 periods, ${leastLeaseMs}`, "leaseMs");
      const isV6 = (text = ""): boolean => isIPv6(parseAddress(text)?.host ?? "");
      for (const [index, agent] of config.agents.entries()) {
        for (const key of ["id", "address"] as const) {
          if (config.agents.findIndex((other) => other[key] === agent[key]) === index) continue;
          refuse(`another agent has this ${key}`, "agents", index, key);
        }
        if (isV6(agent.address) !== isV6(config.agents[0]?.address)) {
          refuse("use IPv6 for every agent or for none", "agents", index, "address");
        }
        if (
          agent.via !== undefined &&
          !config.agents.some(({ id, relayAddress }) => id === agent.via && relayAddress)
        ) {
          refuse("name an agent that has a relayAddress", "agents", index, "via");
        }
      }
    });
}

export type MonitorConfig = z.output<ReturnType<typeof monitorSchema>>;
type AgentConfig = MonitorConfig["agents"][number];

/** Reads the YAML or JSON configuration that all agents of a domain share. */
export function loadMonitorConfig(file: string): MonitorConfig {
  return new SettingsFile(file).check(monitorSchema(dirname(resolve(file))));
}

export function agentOf(config: MonitorConfig, id: string): AgentConfig {
  const agent = config.agents.find((candidate) => candidate.id === id);
  if (agent !== undefined) return agent;
  const ids = config.agents.map((known) => known.id).join(", ");
  throw new UserError(`domain ${config.domain} has no agent ${JSON.stringify(id)}; use one of ${ids}`);
}

/** Not <dataDir>/<id>, which may be a replica's. */
export function folderOf(config: MonitorConfig, id: string): string {
  return join(config.dataDir, `agent-${agentOf(config, id).id}`);
}

const LONGEST_SOCKET_PATH = 107;

/** The Unix socket of an agent's gRPC API. */
export function socketOf(config: MonitorConfig, id: string): string {
  const socket = join(folderOf(config, id), "api.sock");
  if (Buffer.byteLength(socket) <= LONGEST_SOCKET_PATH) return socket;
  throw new UserError(`${socket} is longer than a socket's ${LONGEST_SOCKET_PATH} bytes; use a shorter dataDir`);
}
