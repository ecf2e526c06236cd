const UNIT_MS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };
const LONGEST_MS = 7 * 24 * 3_600_000;

export const DURATION_FIX = "write a time of up to a week with its unit, such as 500ms, 10s or 2m";

/** Milliseconds in a text such as 500ms or 1.5s. */
export function parseDuration(text: string): number | undefined {
  const [, amount, unit] = /^(\d+(?:\.\d+)?) ?(ms|s|m|h)$/.exec(text.trim()) ?? [];
  const milliseconds = Number(amount) * Number(UNIT_MS[unit ?? ""]);
  return milliseconds <= LONGEST_MS ? milliseconds : undefined;
}
