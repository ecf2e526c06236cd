/** Milliseconds on CLOCK_MONOTONIC, which unlike performance.now() is the same in every process of a host. */
export function monotonicMs(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}
