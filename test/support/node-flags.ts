/**
 * For the processes of `npm test`, and not those of benchmarks and long runs. One that lives for seconds would spend a
 * fifth of its time on speed that it never gets to use.
 */
export const SHORT_LIVED = process.env.VITEST ? ["--no-opt", "--single-threaded-gc", "--min-semi-space-size=16"] : [];
