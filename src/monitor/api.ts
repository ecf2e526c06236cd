import { constants } from "node:os";
import type { ServiceDefinition } from "@grpc/grpc-js";
import { z } from "zod";
import { check, problemsError } from "../config/problems.js";
import { name } from "../config/schema.js";
import type { LinkBehaviour } from "../detection/estimator.js";
import type { Quality } from "../detection/quality.js";
import { ownService } from "../wire/rpc.js";
import { marginMs, periodMs } from "./config.js";
import type { Entity } from "./domain/directory.js";
import { STYLES, type TargetSettings, type TargetState } from "./targets.js";

export const EVENT_TYPES = [
  "join",
  "leave",
  "failure",
  "alive",
  "suspected",
  "agreed-alive",
  "agreed-suspected",
  "elected",
] as const;

export interface MonitorEvent {
  readonly type: (typeof EVENT_TYPES)[number];
  /** An agent's id, or AGENT/NAME for a process. */
  readonly entity: string;
}

const pid = z.int().min(1);
const word = z
  .string()
  .max(131_072)
  .refine((text) => !text.includes("\0"), "remove the NUL character");
const command = z.array(word).max(1024).default([]);
const signals = Object.keys(constants.signals) as [string, ...string[]];

export const registrationSchema = z
  .strictObject({
    name,
    boundMs: periodMs,
    fence: z.boolean().default(false),
    pid: pid.optional(),
    command,
    cwd: word.optional(),
  })
  .refine(({ pid, command }) => (pid === undefined ? command[0] : command.length === 0), "give a pid or a command");

export const filterSchema = z.strictObject({
  entity: z.string().min(1).max(127).optional(),
  /** Empty means all. */
  events: z.array(z.enum(EVENT_TYPES)).max(EVENT_TYPES.length).default([]),
});

export const notifiedSchema = filterSchema
  .extend({ name, pid: pid.optional(), signal: z.enum(signals).optional(), command, cwd: word.optional() })
  .refine(
    ({ pid, signal, command }) => (command.length === 0 ? pid && signal : command[0] && !pid && !signal),
    "give a pid with a signal, or a command",
  );

export const targetSchema = z.strictObject({
  id: name,
  style: z.enum(STYLES).optional(),
  detector: z.string().optional(),
  periodMs: periodMs.optional(),
  marginMs: marginMs.optional(),
});

export type Registration = z.input<typeof registrationSchema>;
export type EventFilter = z.input<typeof filterSchema>;
export type Notified = z.input<typeof notifiedSchema>;
export type TargetChange = z.input<typeof targetSchema>;

export function checked<T>(schema: z.ZodType<T>, request: unknown): T {
  const result = check(schema, request);
  if ("problems" in result) throw problemsError(result.problems, () => "");
  return result.value;
}

export interface TargetStatus extends TargetSettings, LinkBehaviour {
  readonly id: string;
  readonly state: TargetState;
  readonly route: "udp" | "relay";
  /** Every detector, measured on this target's heartbeats with this margin. */
  readonly qualities: readonly (Quality & { readonly detector: string })[];
}

export interface AgentStatus {
  readonly id: string;
  readonly holdsLease: boolean;
  readonly watchdogPid?: number;
  /** The domain's hosts in joining order. The first leads it. */
  readonly members: readonly string[];
  /** NFD-L's choice. */
  readonly elected?: string;
  /** The suspect list that the agents agreed on. */
  readonly suspects: readonly string[];
  readonly entities: readonly Entity[];
  readonly notified: readonly Notified[];
  readonly targets: readonly TargetStatus[];
}

export interface Subscription extends AsyncIterable<MonitorEvent> {
  close(): void;
}

/** What an agent offers, alike in its own process and over gRPC. A refusal is a UserError. */
export interface Monitor {
  status(): Promise<AgentStatus>;
  /** Monitors a process of this host. Resolves once the hosts within reach know of it. */
  register(registration: Registration): Promise<Entity>;
  unregister(name: string): Promise<void>;
  addNotified(notified: Notified): Promise<void>;
  removeNotified(name: string): Promise<void>;
  /** Starts to watch another agent, or changes the settings given and keeps the rest. */
  setTarget(change: TargetChange): Promise<void>;
  removeTarget(id: string): Promise<void>;
  /** Yields every event after it resolves. Ask for `status` afterwards to learn what came before. */
  subscribe(filter?: EventFilter): Promise<Subscription>;
  close(): Promise<void>;
}

/** proto/monitor.proto, loaded so that its messages have the shapes in this file. */
export const monitorService = (): ServiceDefinition => ownService("monitor.proto", "eropsar.monitor.v1.Monitor", {});
