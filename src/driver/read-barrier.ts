import { RESEND_MS } from "../agreement/surroundings.js";
import { ADMIN_PRIORITY } from "../scheduling/decision.js";
import type { Member } from "../scheduling/membership.js";
import type { Context } from "./ports.js";

type Passed = (gep: number) => void;

interface Probe {
  readonly number: number;
  readonly members: readonly Member[];
  readonly logged: Map<string, number>;
  readonly waiting: readonly Passed[];
  retryAt: number;
  /** The instance to wait for, once a majority has answered. */
  target: number | undefined;
}

/**
 * Finds a GEP that covers every reply given anywhere before now, without writing to the log. A decision is on a
 * majority's disks before anything depends on it, so one of any majority that we ask has it. One probe serves all
 * who were waiting when it left.
 */
export class ReadBarrier {
  #waiting: Passed[] = [];
  #probe: Probe | undefined;
  #probes = 0;

  constructor(private readonly context: Context) {}

  wait(passed: Passed): void {
    this.#waiting.push(passed);
    this.context.host.wake();
  }

  probed(from: string, number: number, logged: number): void {
    if (this.#probe?.number === number) this.#probe.logged.set(from, logged);
  }

  step(now: number): void {
    if (this.#probe) this.#advance(this.#probe, now);
    if (this.#probe || this.#waiting.length === 0 || !this.context.session.open) return;
    const { members } = this.context.schedule;
    const [number, waiting] = [++this.#probes, this.#waiting];
    this.#probe = { number, members, logged: new Map(), waiting, retryAt: now, target: undefined };
    this.#waiting = [];
    this.#advance(this.#probe, now);
  }

  #advance(probe: Probe, now: number): void {
    const { consensus, outbox, schedule, session, settings } = this.context;
    if (probe.members !== schedule.members) {
      // A majority of the old members may know nothing of what the new ones decided.
      this.#waiting = [...probe.waiting, ...this.#waiting];
      this.#probe = undefined;
      return;
    }
    // Each time, since a replica that was repaired may get its vote back only now.
    if (consensus.voting) probe.logged.set(settings.self.id, consensus.logged);
    if (probe.target === undefined && schedule.roster.isMajority(({ id }) => probe.logged.has(id))) {
      probe.target = Math.max(...probe.logged.values());
      probe.retryAt = now + RESEND_MS;
    }
    if (probe.target !== undefined && consensus.decided >= probe.target) {
      this.#probe = undefined;
      const { gep } = schedule.history;
      outbox.whenDurable(() => {
        for (const passed of probe.waiting) passed(gep);
      });
    } else if (now >= probe.retryAt) {
      probe.retryAt = now + RESEND_MS / 5;
      if (probe.target === undefined)
        this.context.broadcast({ type: "probe", session: session.id, number: probe.number });
      // The instance may be the leftover of a dead round, which nobody would decide unless asked.
      else if (!session.waiting) session.submit({ priority: ADMIN_PRIORITY, seal: () => ({ type: "nothing" }) });
    }
  }
}
