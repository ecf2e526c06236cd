import type { Consensus } from "../agreement/consensus.js";
import type { Report } from "../execution/executor/protocol.js";
import type { Address, Decision, Estimate, Release, Rules } from "../scheduling/decision.js";
import type { Entry } from "../scheduling/history.js";
import type { Applied, Schedule } from "../scheduling/schedule.js";
import type { Mismatch, Released, Scheduler } from "../scheduling/scheduler.js";
import type { Session } from "../scheduling/session.js";
import type { Outbox } from "./outbox.js";
import type { PeerMessage } from "./peer-message.js";

/** Why a driver has ended. Its host starts another, repairs the replica first, or gives up. */
export type Halt =
  | { readonly reason: "forgot" | "behind" | "removed" | "notMember" | "superseded" }
  | { readonly reason: "diverged"; readonly difference: Difference };

/** `method` is undefined when it is the state that differs. */
export interface Difference {
  readonly position: number;
  readonly method: string | undefined;
}

export type DriverEvent =
  /** The only event that may come before the decision is on disk. */
  | { readonly type: "decided"; readonly instance: number; readonly decision: Decision; readonly applied: Applied }
  | { readonly type: "undone"; readonly entries: readonly Entry[] }
  | Extract<Report, { type: "rerun" | "restarted" | "usedNetwork" | "unrepeatable" }>
  /** A request that entered at this run of this replica is stable, and its handler has logged this. */
  | { readonly type: "logged"; readonly released: Released; readonly log: readonly string[] }
  | { readonly type: "released"; readonly replies: readonly Released[] }
  /** Readiness, the coordinator or the members have changed. */
  | { readonly type: "viewChanged" }
  /** This replica's result is not the group's. It executes no further, until it has a peer's state or "waived" comes. */
  | { readonly type: "differs"; readonly mismatch: Mismatch }
  /** No voter can produce the agreed result again, and the group goes on from this replica's. */
  | { readonly type: "waived"; readonly mismatch: Mismatch }
  /** The voters differ so that none of them can be called wrong. */
  | { readonly type: "disagreement"; readonly difference: Difference }
  | { readonly type: "foreignPeer"; readonly peer: string }
  | { readonly type: "halted"; readonly halt: Halt };

/** Everything that the driver needs from the world, besides the log and the executor. */
export interface Host {
  /** Monotonic milliseconds. */
  now(): number;
  wallTime(): number;
  randomBytes(count: number): Buffer;
  /** May lose, repeat or delay the message, but never gives it to a process that started on an empty disk after it left. */
  send(to: string, message: PeerMessage): void;
  /** Calls `step()` soon, but only after reading what has already arrived. */
  wake(): void;
  /** Makes the state's commits so far survive a power cut. */
  syncState(done: () => void): void;
  observe(event: DriverEvent): void;
}

export interface DriverSettings {
  readonly self: Address;
  /** The members of the configuration file. They found the group, and a newcomer finds the group through them. */
  readonly configured: readonly Address[];
  readonly mayFound: boolean;
  /** Names the state that this replica would start a new group from. Empty for an empty one. */
  readonly genesis: string;
  readonly release: Release;
  readonly rules: Rules;
  readonly heartbeatMs: number;
  /** How much log may follow the checkpoint before a new one is taken. */
  readonly checkpointBytes: number;
}

/** What the parts of one driver share. */
export interface Context {
  readonly settings: DriverSettings;
  readonly host: Host;
  readonly outbox: Outbox;
  readonly schedule: Schedule;
  readonly scheduler: Scheduler;
  readonly session: Session;
  readonly consensus: Consensus<Estimate, Decision>;
  /** Through the outbox. */
  send(to: string, message: PeerMessage): void;
  /** To every other member that is not suspected. */
  broadcast(message: PeerMessage): void;
  halt(halt: Halt): void;
}
