/**
 * What a replica needs from a failure detector of class ◇S. It may be wrong for a while, at the cost of a needless
 * change of coordinator. Times are milliseconds on the caller's monotonic clock.
 */
export interface FailureDetector {
  /** Any message from `peer` is a sign of life. */
  heard(peer: string, now: number): void;
  /** A periodic heartbeat, reported after `heard`. */
  heartbeat(peer: string, beat: Beat, now: number): void;
  /** The connection from `peer` broke. */
  disconnected(peer: string, now: number): void;
  /** True for a peer that was never heard. */
  suspects(peer: string, now: number): boolean;
  /** Which of `candidates` should coordinate next. Without an answer the role rotates. */
  elect?(candidates: readonly string[], now: number): string | undefined;
}

export interface Beat {
  /** Heartbeat periods since the sender started. A smaller number than before means a restart or a late message. */
  readonly sequence: number;
}
