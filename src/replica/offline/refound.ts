import { randomBytes } from "node:crypto";
import { encode } from "../../base/codec.js";
import { messageOf } from "../../base/errors.js";
import type { Config, ReplicaConfig } from "../../config/config.js";
import { addressOf } from "../../driver/settings.js";
import type { Decision, Submission } from "../../scheduling/decision.js";
import type { Entry } from "../../scheduling/history.js";
import { type Checkpoint, firstCheckpoint, Schedule } from "../../scheduling/schedule.js";
import { digestCall } from "../../state/system-methods.js";
import type { DataDirectory } from "../../storage/data-directory.js";
import { epochOf, latestRefounding, lineageAfter, noteRefounding } from "../../storage/lineage.js";
import { isCorruptLog, type SqliteLog } from "../../storage/sqlite-log.js";
import { callCodec, methodOf } from "../../wire/call.js";

/** All that one replica's files know. */
export interface Remains {
  /** Starts at the state's position, if the log goes back that far, and holds every request after it. */
  readonly base: Checkpoint;
  /** After the last decision. */
  readonly schedule: Schedule;
  /** Why the log cannot be read to its end. */
  readonly damage: string | undefined;
}

/** Counts the last accepted value as decided: the replicas that are lost may have answered on the strength of it. */
export function remainsOf(log: SqliteLog | undefined, self: ReplicaConfig, statePosition: number): Remains {
  let schedule = new Schedule(firstCheckpoint([]));
  let damage: string | undefined;
  const unexecuted: Entry[] = [];
  try {
    schedule = new Schedule(log?.checkpoint() ?? firstCheckpoint([]));
    for (const decision of log?.decisionsAfter(schedule.instance) ?? []) {
      const { stable } = schedule.apply(decision);
      const wanted = Math.max(0, schedule.history.gep - statePosition);
      for (const entry of stable.slice(Math.max(0, stable.length - wanted))) unexecuted.push(entry);
    }
    log?.load();
  } catch (error) {
    if (!isCorruptLog(error)) throw error;
    damage = messageOf(error);
  }
  const last = schedule.checkpoint();
  if (last.instance > 0 && statePosition <= last.gep) {
    const base = { ...last, gep: last.gep - unexecuted.length, unstable: [...unexecuted, ...last.unstable] };
    return { base, schedule, damage };
  }

  // The state is ahead of the log, or has none.
  const blank = firstCheckpoint([addressOf(self)]);
  const base = { ...blank, instance: last.instance + 1, lineage: last.lineage, time: Date.now(), gep: statePosition };
  return { base, schedule: new Schedule(base), damage };
}

/** Puts a request that does nothing in the place of a stable one, and says which that was. */
export function withoutRequest(remains: Remains, serial: number | undefined): { remains: Remains; left?: string } {
  const { base, schedule } = remains;
  const index = base.unstable.findIndex((entry) => entry.serial === serial);
  const [entry, position] = [base.unstable[index], base.gep + index + 1];
  if (entry === undefined || position > schedule.history.gep) return { remains };
  const request = { ...entry.request, body: encode(callCodec, digestCall()) };
  return {
    remains: { ...remains, base: { ...base, unstable: base.unstable.with(index, { ...entry, request }) } },
    left: `the call of ${methodOf(entry.request.body)} at position ${position}`,
  };
}

interface RefoundOptions {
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
 * one more decision, which keeps stable what was stable, and removes the rest if its deadline has passed.
 */
export function refound({ config, self, directory, log, remains, lineage: former }: RefoundOptions): void {
  const { base, schedule } = remains;
  const lineage = lineageAfter(Math.max(epochOf(former), latestRefounding(config)?.epoch ?? 0));
  const others = config.replicas.filter(({ id }) => id !== self.id);
  const submissions: Submission[] = [
    { type: "hello", previous: 0, forgot: false, release: { migrations: 0, methods: [] } },
    ...others.map((other): Submission => ({ type: "membership", change: { type: "add", ...addressOf(other) } })),
  ];
  const time = Date.now();
  const decision: Decision = {
    first: {
      time,
      clock: schedule.clock + Math.max(0, time - schedule.time),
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
