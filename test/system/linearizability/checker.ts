/**
 * A call on one register. Each reports the value that it found there, so a call that ran twice gives itself away.
 * With `end: Infinity` the outcome is unknown: the call took effect at some time after `start`, or never.
 */
export interface Operation {
  readonly key: string;
  readonly kind: "read" | "write" | "cas";
  /** What a write stores, and what a cas stores if it finds `expected`. */
  readonly value?: string;
  readonly expected?: string;
  readonly found?: string;
  readonly start: number;
  readonly end: number;
}

export interface Violation {
  readonly key: string;
  /** The register's value at the end of the longest order that works. */
  readonly value: string;
  /** The calls that could come next. None of them leads to a whole order. */
  readonly next: readonly Operation[];
}

/** The calls before `frontier` are ordered, but for those in `passed`. */
interface Prefix {
  readonly frontier: number;
  readonly passed: readonly number[];
  readonly value: string;
}

export const INITIAL_VALUE = "";

const isUnknown = ({ end }: Operation): boolean => end === Infinity;

/** One violation for each register whose calls cannot be put in one order. Throws if the search grows too large. */
export function violationsIn(history: readonly Operation[], maxPrefixes = 2_000_000): Violation[] {
  // A history is linearizable exactly when that of each object is (Herlihy and Wing).
  const byKey = new Map<string, Operation[]>(history.map(({ key }) => [key, []]));
  for (const operation of history) byKey.get(operation.key).push(operation);
  return [...byKey].flatMap(([key, calls]) => search(key, withoutUnseen(calls), maxPrefixes) ?? []);
}

/** An unknown call whose value nobody saw or expected may as well never have run. Each would double the search. */
function withoutUnseen(calls: readonly Operation[]): Operation[] {
  const seen = new Set(calls.map((call) => (isUnknown(call) ? call.expected : call.found)));
  return calls.filter((call) => !isUnknown(call) || (call.kind !== "read" && seen.has(call.value)));
}

/** Wing and Gong's depth-first search, with Lowe's memory of the prefixes already tried. */
function search(key: string, unsorted: readonly Operation[], maxPrefixes: number): Violation | undefined {
  const calls = unsorted.toSorted((a, b) => a.start - b.start);
  const lastKnown = calls.findLastIndex((call) => !isUnknown(call));
  const lengthOf = ({ frontier, passed }: Prefix): number => frontier - passed.length;
  const stack: Prefix[] = [{ frontier: 0, passed: [], value: INITIAL_VALUE }];
  const tried = new Set<string>();
  let longest = stack[0];
  for (let prefix = stack.pop(); prefix !== undefined; prefix = stack.pop()) {
    if (prefix.frontier > lastKnown && prefix.passed.every((index) => isUnknown(calls[index]))) return undefined;
    if (lengthOf(prefix) > lengthOf(longest)) longest = prefix;
    for (const index of candidates(calls, prefix)) {
      if (!isUnknown(calls[index]) && calls[index].found !== prefix.value) continue;
      const longer = extend(prefix, index, calls[index]);
      const name = `${longer.frontier} ${longer.passed} ${longer.value}`;
      if (!tried.has(name)) stack.push(longer);
      tried.add(name);
    }
    if (tried.size > maxPrefixes) throw new Error(`no verdict on ${key} after trying ${maxPrefixes} orders`);
  }
  return { key, value: longest.value, next: candidates(calls, longest).map((index) => calls[index]) };
}

/** The unordered calls that started before any other unordered call had ended. */
function candidates(calls: readonly Operation[], { frontier, passed }: Prefix): number[] {
  const indexes = [...passed];
  let firstEnd = Math.min(...passed.map((index) => calls[index].end));
  for (let index = frontier; index < calls.length && calls[index].start <= firstEnd; index++) {
    indexes.push(index);
    firstEnd = Math.min(firstEnd, calls[index].end);
  }
  return indexes;
}

function extend(prefix: Prefix, index: number, call: Operation): Prefix {
  const passed = prefix.passed.filter((other) => other !== index);
  for (let other = prefix.frontier; other < index; other++) passed.push(other);
  const stores = call.kind === "write" || (call.kind === "cas" && call.expected === prefix.value);
  return { frontier: Math.max(prefix.frontier, index + 1), passed, value: stores ? call.value : prefix.value };
}
