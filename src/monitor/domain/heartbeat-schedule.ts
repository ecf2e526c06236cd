/** A heartbeat in every period whose number leaves `offset` when divided by `every`. */
export interface Cadence {
  readonly every: number;
  readonly offset: number;
}

/** Cadences divide this, so the whole schedule repeats within it and stays cheap to search. */
const SUPER_PERIOD = 120;

/** Delphus's scheduler: a host's slot has room for `subSlots` heartbeats, shared among its processes. */
export class HeartbeatSchedule<Key> {
  readonly #periods = Array.from({ length: SUPER_PERIOD }, () => new Set<Key>());

  constructor(private readonly subSlots: number) {}

  /**
   * Finds the rarest cadence with at most `longestGap` periods between heartbeats, or nothing. Where a rare cadence
   * keeps meeting full periods, a more frequent one may fit between them.
   */
  find(longestGap: number): Cadence | undefined {
    for (let every = Math.min(longestGap, SUPER_PERIOD); every >= 1; every--) {
      if (SUPER_PERIOD % every !== 0) continue;
      const loads = Array.from({ length: every }, (_, offset) =>
        Math.max(...this.#periodsOf({ every, offset }).map((keys) => keys.size)),
      );
      const lightest = Math.min(...loads);
      if (lightest < this.subSlots) return { every, offset: loads.indexOf(lightest) };
    }
    return undefined;
  }

  add(key: Key, cadence: Cadence): void {
    for (const keys of this.#periodsOf(cadence)) keys.add(key);
  }

  remove(key: Key): void {
    for (const keys of this.#periods) keys.delete(key);
  }

  /** Whose heartbeats belong to the periods from `first` to `last`. */
  due(first: number, last = first): Key[] {
    const due = new Set<Key>();
    for (let period = Math.max(first, last - SUPER_PERIOD + 1); period <= last; period++) {
      for (const key of this.#periods[period % SUPER_PERIOD] ?? []) due.add(key);
    }
    return [...due];
  }

  #periodsOf({ every, offset }: Cadence): Set<Key>[] {
    return this.#periods.filter((_, period) => period % every === offset);
  }
}
