import { randomBytes } from "node:crypto";
import type { Config, ReplicaConfig } from "../../config/config.js";
import type { Decision, Submission } from "../../scheduling/decision.js";
import { type Checkpoint, firstCheckpoint, Schedule } from "../../scheduling/schedule.js";
import type { DataDirectory } from "../../storage/data-directory.js";
import { epochOf, latestRefounding, lineageAfter, noteRefounding } from "../../storage/lineage.js";
import type { SqliteLog } from "../../storage/sqlite-log.js";
import { addressOf } from "../settings.js";

/** All that one replica's files know. */
export interface Remains {
  /** What the log's decisions are replayed from. */
  readonly base: Checkpoint;
  /** After the last of them. */
  readonly schedule: Schedule;
}

/** Counts the last accepted value as decided: the replicas that are lost may have answered on the strength of it. */
export function remainsOf(log: SqliteLog, self: ReplicaConfig, statePosition: number): Remains {
  const { checkpoint, decided, accepted } = log.load();
  const last = decided + (accepted ? 1 : 0);
  const schedule = new Schedule(checkpoint ?? firstCheckpoint([]));
  let base = checkpoint;
  while (schedule.instance < last) {
    for (const decision of log.read(schedule.instance + 1, last)) {
      schedule.apply(decision);
      base ??= schedule.checkpoint();
    }
  }
  if (base !== undefined && statePosition <= schedule.history.gep) return { base, schedule };

  // The state is ahead of the log, or has none.
  const blank = firstCheckpoint([addressOf(self)]);
  base = { ...blank, instance: last + 1, lineage: schedule.lineage, time: Date.now(), gep: statePosition };
  return { base, schedule: new Schedule(base) };
}

export interface RefoundOptions {
  readonly config: Config;
  readonly self: ReplicaConfig;
  readonly directory: DataDirectory;
  readonly log: SqliteLog;
  readonly remains: Remains;
  /** That of the group whose place the new one takes. */
  readonly lineage: string;
}

/**
 * Makes a stopped replica the only voter of a new group, with the configuration's others as learners. It does so by
 * one more decision, so the earlier ones are replayed as at any start, and what they made stable stays stable.
 */
export function refound({ config, self, directory, log, remains, lineage: former }: RefoundOptions): void {
  const { base, schedule } = remains;
  const lineage = lineageAfter(Math.max(epochOf(former), latestRefounding(config)?.epoch ?? 0));
  const others = config.replicas.filter(({ id }) => id !== self.id);
  const submissions: Submission[] = [
    { type: "hello", previous: 0, forgot: false, release: { migrations: 0, methods: [] } },
    ...others.map((other): Submission => ({ type: "membership", change: { type: "add", ...addressOf(other) } })),
  ];
  const decision: Decision = {
    first: {
      time: Date.now(),
      clock: schedule.clock,
      seed: randomBytes(16),
      // It admits no request, so these are never consulted.
      rules: { queueRequests: 1, queueBytes: 1, queuePerClient: 1, interrupt: false },
      founding: { members: [addressOf(self)], lineage },
      batches: [{ origin: self.id, session: 1, first: 1, submissions }],
    },
    second: schedule.history.gep,
  };
  // The note goes first: after a crash in between, the replica refuses to start until the command is run again.
  noteRefounding(directory.path, lineage);
  log.install({ ...base, lineage }, 0, [
    { type: "decided", instance: schedule.instance + 1, value: decision },
    { type: "trusted", trusted: true },
  ]);
}
