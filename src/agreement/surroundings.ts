import type { Message, StoreRecord } from "./messages.js";
import type { Roster } from "./roster.js";

/** What consensus may ask of the replica around it. None of it does I/O. */
export interface Surroundings<Value = never> {
  readonly self: string;
  /** Must reflect a decision by the time `Outputs.decide` returns, and be the same object unless it changed. */
  roster(): Roster;
  suspects(peer: string): boolean;
  /** The detector's choice of the next coordinator, if it makes one. */
  elect(candidates: readonly string[]): string | undefined;
  /** The first instance that the log still holds. */
  oldest(): number;
  /** True while the replica cannot take more decisions. */
  congested(): boolean;
  /** True while the replica does its work too slowly to coordinate, and another could do better. */
  outpaced?(): boolean;
  /** Whether only the coordinator is in a hurry to learn that this value is decided. */
  concernsOnlySelf?(value: Value): boolean;
}

/** What consensus wants done. No output may take effect outside the replica before every earlier `store` is synced. */
export interface Outputs<Estimate, Value> {
  store(record: StoreRecord<Value>): void;
  send(to: string, message: Message<Estimate, Value>): void;
  /** Sends what `wrap` makes of a bounded run of logged decisions, from `first` to at most `last`. */
  sendLogged(
    to: string,
    first: number,
    last: number,
    wrap: (values: readonly Value[]) => Message<Estimate, Value>,
  ): void;
  decide(value: Value, instance: number): void;
  /**
   * This run of the replica cannot go on. "forgot": its disk has lost what peers saw it store; start again, and it
   * recovers without voting. "behind": no peer's log reaches back far enough; it needs a snapshot.
   */
  halt(reason: "forgot" | "behind"): void;
}

/** How long an unanswered message waits before it is sent again. Links lose messages only when they break. */
export const RESEND_MS = 250;

/** Each repeat waits longer, since on a slow link the earlier copies of a large message are still on their way. */
export function resendMs(repeats: number): number {
  return RESEND_MS * 2 ** Math.min(repeats, 3);
}
