import type { Agreement, Estimates } from "../agreement/agreement.js";
import { RESEND_MS } from "../agreement/surroundings.js";
import type { ProgressReport, Verdict } from "./decision.js";
import { urgencyOf } from "./history.js";
import { Jury } from "./results.js";
import type { Applied, Schedule } from "./schedule.js";

interface LocalProgress {
  readonly lep: number;
  /** Counts finished runs, so that a run that restores LEP after a rollback is news too. */
  readonly completions: number;
  /** Its result at a stable position is not the group's, so what it does after that is worthless. */
  readonly differs: boolean;
  unstableResults(): number[];
}

/**
 * How long an instance waits for reports on the most urgent requests, which have only just started. One instance
 * then carries their GEP and the next requests, where several would each cost every replica a sync.
 */
const WAVE_MS = 4;
const WAVE_MS_PER_REQUEST = 0.2;
const LONGEST_WAVE_MS = 30;

/** Agreement on the group's execution progress: the furthest position that f+1 replicas have reached alike. */
export class GepAgreement implements Agreement<ProgressReport, Verdict | number> {
  readonly #jury: Jury;
  #reportedCompletions = 0;
  #reportedAt = Number.NEGATIVE_INFINITY;
  #resendAt = 0;

  constructor(
    private readonly schedule: Schedule,
    private readonly local: LocalProgress,
    private readonly order: { readonly headStartedAt: number },
    /** Whether a voter that has not reported on a request may yet do so. */
    isAwaited: (id: string) => boolean,
  ) {
    this.#jury = new Jury(schedule, isAwaited);
  }

  decided({ results }: Applied): void {
    this.#jury.decided(results);
  }

  /** EP is max(LEP, GEP). Silence already counts as GEP, so only more than that is sent. */
  get(now: number): ProgressReport | undefined {
    const { lep, completions, differs } = this.local;
    if (lep <= this.schedule.history.gep || lep > this.schedule.history.end || differs) return undefined;
    if (completions === this.#reportedCompletions && now < this.#resendAt) return undefined;
    if (now < Math.max(this.#reportedAt, this.order.headStartedAt) + WAVE_MS && !this.#endsWave(lep)) return undefined;
    this.#reportedCompletions = completions;
    this.#reportedAt = now;
    this.#resendAt = now + RESEND_MS;
    const progress = { instance: this.schedule.instance, ep: lep };
    return this.schedule.protocol2 ? { ...progress, results: this.local.unstableResults() } : progress;
  }

  moreSignificant(held: ProgressReport, next: ProgressReport): ProgressReport {
    return (next.instance - held.instance || next.ep - held.ep) >= 0 ? next : held;
  }

  combine(reports: Estimates<ProgressReport>): Verdict | number {
    return this.schedule.protocol2 ? this.#jury.verdict(reports) : this.#reached(reports);
  }

  acceptable(): boolean {
    return true;
  }

  excused(_replica: string, reports: Estimates<ProgressReport>, now: number): boolean {
    const waitMs = Math.min(WAVE_MS + this.schedule.history.unstable.length * WAVE_MS_PER_REQUEST, LONGEST_WAVE_MS);
    return now - this.order.headStartedAt >= waitMs || this.#endsWave(this.#reached(reports));
  }

  early(reports: Estimates<ProgressReport>): boolean {
    const { gep, end } = this.schedule.history;
    return this.#reached(reports) === end && (gep === end || this.worthDeciding(reports));
  }

  worthDeciding(reports: Estimates<ProgressReport>): boolean {
    const { history, protocol2 } = this.schedule;
    if (this.#reached(reports) === history.gep) return false;
    if (!protocol2) return true;
    const { gep, disputed } = this.#jury.verdict(reports, history.gep + 1);
    return disputed || gep > history.gep;
  }

  /** A report can go unanswered for as long as the other replicas take. */
  waiting(): boolean {
    return false;
  }

  resend(): void {
    this.#resendAt = 0;
  }

  /** How far f+1 replicas have come, with whatever results. */
  #reached(reports: Estimates<ProgressReport>): number {
    const { history, roster } = this.schedule;
    const eps = roster.voters.map(({ id }) => {
      const report = reports.get(id);
      return Math.max(history.gep, report === undefined ? 0 : this.schedule.clip(report.instance, report.ep));
    });
    return eps.sort((a, b) => b - a)[roster.tolerated] ?? history.gep;
  }

  /** Whether nothing after `position` is as urgent as the first unstable request. */
  #endsWave(position: number): boolean {
    const { gep, unstable } = this.schedule.history;
    const [head, next] = [unstable[0], unstable[position - gep]];
    return head === undefined || next === undefined || urgencyOf(next) > urgencyOf(head);
  }
}
