export type Estimates<Estimate> = ReadonlyMap<string, Estimate>;

/**
 * One agreement problem, as E-GAF sees it: the six parameters of the thesis, and the few hooks that a round needs to
 * outlive its instance. The coordinator keeps each replica's estimate from one instance to the next.
 */
export interface Agreement<Estimate, Value> {
  /** GET: what this replica has to tell the coordinator and has not told it yet. */
  get(now: number): Estimate | undefined;
  /** The significance order: the least estimate that says all that two estimates of one replica say. */
  moreSignificant(held: Estimate, next: Estimate): Estimate;
  /** F: the value to propose. */
  combine(estimates: Estimates<Estimate>, now: number): Value;
  /** ACCEPTABLE: whether this replica votes for a proposed value. */
  acceptable(value: Value): boolean;
  /** EXCUSED: whether the coordinator may propose without hearing more from `replica`. */
  excused(replica: string, estimates: Estimates<Estimate>, now: number): boolean;
  /** EARLY: whether the estimates at hand make it pointless to wait for anyone. */
  early(estimates: Estimates<Estimate>, now: number): boolean;

  /** Whether the estimates, or the time, call for an instance at all. */
  worthDeciding(estimates: Estimates<Estimate>, now: number): boolean;
  /** Whether this replica has asked for something that only a failing coordinator would leave undecided. */
  waiting(): boolean;
  /** The coordinator may have none of what GET returned so far. */
  resend(): void;
}

export interface Pair<First, Second> {
  readonly first: First;
  readonly second: Second;
}

export type EstimatePair<First, Second> = Pair<First | undefined, Second | undefined>;

/** Solves two agreements in one instance, for the price of one. */
export function together<E1, V1, E2, V2>(
  one: Agreement<E1, V1>,
  two: Agreement<E2, V2>,
): Agreement<EstimatePair<E1, E2>, Pair<V1, V2>> {
  type Both = Estimates<EstimatePair<E1, E2>>;
  const firsts = (estimates: Both): Estimates<E1> => project(estimates, (pair) => pair.first);
  const seconds = (estimates: Both): Estimates<E2> => project(estimates, (pair) => pair.second);
  return {
    get(now) {
      const first = one.get(now);
      const second = two.get(now);
      return first === undefined && second === undefined ? undefined : { first, second };
    },
    moreSignificant: (held, next) => ({
      first: join(one, held.first, next.first),
      second: join(two, held.second, next.second),
    }),
    combine: (all, now) => ({ first: one.combine(firsts(all), now), second: two.combine(seconds(all), now) }),
    acceptable: (value) => one.acceptable(value.first) && two.acceptable(value.second),
    excused: (replica, all, now) => one.excused(replica, firsts(all), now) && two.excused(replica, seconds(all), now),
    early: (all, now) => one.early(firsts(all), now) || two.early(seconds(all), now),
    worthDeciding: (all, now) => one.worthDeciding(firsts(all), now) || two.worthDeciding(seconds(all), now),
    waiting: () => one.waiting() || two.waiting(),
    resend() {
      one.resend();
      two.resend();
    },
  };
}

function join<E>(agreement: Agreement<E, unknown>, held: E | undefined, next: E | undefined): E | undefined {
  return held === undefined || next === undefined ? (held ?? next) : agreement.moreSignificant(held, next);
}

function project<Whole, Part>(
  estimates: Estimates<Whole>,
  partOf: (whole: Whole) => Part | undefined,
): Estimates<Part> {
  const parts = new Map<string, Part>();
  for (const [replica, whole] of estimates) {
    const part = partOf(whole);
    if (part !== undefined) parts.set(replica, part);
  }
  return parts;
}
