import type { Consensus } from "../agreement/consensus.js";
import type { Decision, Estimate } from "../scheduling/decision.js";
import type { Schedule } from "../scheduling/schedule.js";
import type { Scheduler } from "../scheduling/scheduler.js";
import type { Session } from "../scheduling/session.js";
import type { Outbox } from "./outbox.js";
import type { PeerMessage } from "./peer-message.js";
import type { DriverSettings, Halt, Host } from "./ports.js";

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
