import { crc32 } from "node:zlib";
import type { Estimates } from "../agreement/agreement.js";
import type { ProgressReport, Verdict } from "./decision.js";
import type { Schedule } from "./schedule.js";

/** A result has 26 bits of each checksum, so it is one number and still says which of them differs. */
const PART = 2 ** 26;
/** A report that reaches further back than this is not counted. Its replica sends a newer one. */
const REMEMBERED_RESULTS = 4096;

/** In place of an agreed result, where there is none. */
export const ANY_RESULT = 0;

/** What one run of a request came to. Replicas of different releases compare it, so it can never change. */
export function resultOf(reply: Buffer, writes: number): number {
  return (crc32(reply) >>> 6) * PART + (writes >>> 6);
}

export function isSameReply(one: number, other: number): boolean {
  return Math.floor(one / PART) === Math.floor(other / PART);
}

/** A voter's report, as far as it is still true. `results[0]` is the result at position `first`. */
interface Witness {
  readonly id: string;
  readonly first: number;
  readonly last: number;
  readonly results: readonly number[];
}

/** The coordinator's comparison of the results that the voters report. */
export class Jury {
  readonly #agreed = new Float64Array(REMEMBERED_RESULTS);
  /** `#agreed` knows nothing up to this position. */
  #unknownThrough: number;

  constructor(
    private readonly schedule: Schedule,
    private readonly isAwaited: (id: string) => boolean,
  ) {
    this.#unknownThrough = schedule.history.gep;
  }

  decided(results: readonly number[] | undefined): void {
    const { gep } = this.schedule.history;
    this.#unknownThrough = results === undefined ? gep : Math.max(this.#unknownThrough, gep - REMEMBERED_RESULTS);
    let position = gep - (results?.length ?? 0);
    for (const result of results ?? []) this.#agreed[++position % REMEMBERED_RESULTS] = result;
  }

  /** Follows the replicas that are alike, for as long as they are f+1, but not past `limit`. */
  verdict(reports: Estimates<ProgressReport>, limit = Number.POSITIVE_INFINITY): Verdict {
    const { history, roster } = this.schedule;
    const witnesses = roster.voters.flatMap(({ id }) => this.#witness(id, reports.get(id)) ?? []);
    const results: number[] = [];
    let alike = witnesses;
    for (let position = history.gep + 1; position <= limit; position++) {
      alike = mostAlike(alike, position);
      if (alike.length <= roster.tolerated) break;
      results.push(resultAt(alike[0], position));
    }
    const disputed = results.length === 0 && this.#isHopeless(witnesses, alike.length);
    return { gep: history.gep + results.length, results, disputed };
  }

  /** Whether results differ, and the `alike` that agree would be too few even with all who may yet report. */
  #isHopeless(witnesses: readonly Witness[], alike: number): boolean {
    const { roster } = this.schedule;
    const awaited = roster.voters.filter(({ id }) => !witnesses.some((w) => w.id === id) && this.isAwaited(id));
    return witnesses.length > alike && alike + awaited.length <= roster.tolerated;
  }

  /** Undefined unless the voter has gone past GEP, and by the agreed results. */
  #witness(id: string, report: ProgressReport | undefined): Witness | undefined {
    if (report?.results === undefined) return undefined;
    const { gep } = this.schedule.history;
    const { instance, ep, results } = report;
    const witness = { id, first: ep - results.length + 1, last: this.schedule.clip(instance, ep), results };
    if (witness.last <= gep || witness.first <= this.#unknownThrough || witness.first > gep + 1) return undefined;
    for (let position = witness.first; position <= gep; position++) {
      if (resultAt(witness, position) !== this.#agreed[position % REMEMBERED_RESULTS]) return undefined;
    }
    return witness;
  }
}

/** NaN, which equals nothing, where there is none. */
function resultAt(witness: Witness | undefined, position: number): number {
  if (witness === undefined || position > witness.last) return Number.NaN;
  return witness.results[position - witness.first] ?? Number.NaN;
}

/** The largest group that has one result at `position`. */
function mostAlike(witnesses: Witness[], position: number): Witness[] {
  const usual = resultAt(witnesses[0], position);
  if (witnesses.every((witness) => resultAt(witness, position) === usual)) return witnesses;
  const groups = witnesses.map((one) => witnesses.filter((w) => resultAt(w, position) === resultAt(one, position)));
  return groups.reduce((largest, group) => (group.length > largest.length ? group : largest));
}
