const LONGEST_MS = 2 ** 31 - 1;

/** What a timer can take: Node warns of a negative delay, and fires a longer one at once. */
export function timerDelay(ms: number): number {
  return Math.min(Math.max(ms, 0), LONGEST_MS);
}
