import { z } from "zod";
import { Consensus } from "../agreement/consensus.js";
import type { Stored, StoreRecord } from "../agreement/messages.js";
import { Roster } from "../agreement/roster.js";
import { EventuallyStrongDetector } from "../detection/eventually-strong.js";
import { Pulse } from "../detection/pulse.js";
import type { MonitorEvent } from "./api.js";
import { type Opinion, SuspectAgreement, type SuspectList } from "./domain/suspect-agreement.js";
import type { GroupMessage } from "./messages.js";
import { readStored, store } from "./state-file.js";

interface SuspectGroupOptions {
  readonly id: string;
  readonly members: readonly string[];
  readonly epoch: number;
  readonly periodMs: number;
  readonly file: string;
  opinion(): Omit<Opinion, "forgetful">;
  send(to: string, message: GroupMessage): void;
  emit(event: MonitorEvent): void;
  failedToStore(error: unknown): void;
}

const list = z.object({
  instance: z.int(),
  suspects: z.array(z.string()),
  readmitted: z.array(z.object({ id: z.string(), epoch: z.int(), instance: z.int() })),
});

const fileSchema = z.object({
  version: z.literal(1),
  round: z.int(),
  trusted: z.boolean(),
  accepted: z.object({ round: z.int(), value: list }).optional(),
  agreed: list,
});

const SILENT_PERIODS = 6;
const MAX_HELD_OUTPUTS = 1024;

/** Runs the agents' consensus on the suspect list. */
export class SuspectGroup {
  readonly #members: readonly string[];
  readonly #detector: EventuallyStrongDetector;
  readonly #pulse: Pulse;
  #stored: Omit<Stored<SuspectList>, "decided">;
  #agreed: SuspectList;
  #announced: readonly string[];
  #consensus: Consensus<Opinion, SuspectList>;
  #mustRestart = false;
  #isDirty = false;
  #writing: Promise<void> | undefined;
  #held: [to: string, message: GroupMessage][] = [];
  #isClosed = false;

  constructor(
    private readonly options: SuspectGroupOptions,
    private now: number,
  ) {
    this.#members = options.members.toSorted();
    this.#detector = new EventuallyStrongDetector(SILENT_PERIODS * options.periodMs);
    this.#pulse = new Pulse(options.periodMs);
    const file = readStored(options.file, fileSchema);
    this.#stored = { round: file?.round ?? 0, trusted: file?.trusted ?? false, accepted: file?.accepted };
    this.#agreed = file?.agreed ?? { instance: 0, suspects: [], readmitted: [] };
    this.#announced = this.#agreed.suspects;
    this.#consensus = this.#start();
  }

  get suspects(): readonly string[] {
    return this.#announced;
  }

  receive(from: string, message: GroupMessage, now: number): void {
    this.now = now;
    this.#detector.heard(from, now);
    if (message.type === "agree") {
      this.#consensus.receive(from, message.message);
    } else if (message.agreed.instance > this.#agreed.instance + 1) {
      // No log reaches back that far, and none is needed: the latest decision is the whole state.
      this.#store({ type: "round", round: Math.max(this.#stored.round, message.status.round) });
      this.#decide(message.agreed);
      this.#mustRestart = true;
    } else {
      this.#consensus.receiveStatus(from, message.status, message.echo);
    }
    if (this.#mustRestart) this.#consensus = this.#start();
  }

  tick(now: number): void {
    const { id, epoch } = this.options;
    this.now = now;
    const isReadmitted = this.#agreed.readmitted.some((entry) => entry.id === id && entry.epoch === epoch);
    if (isReadmitted && !this.#consensus.trusted) this.#consensus.trust();
    this.#consensus.poll(now);
    for (const to of this.#pulse.take(now) ? this.#members.filter((member) => member !== id) : []) {
      const echo = this.#consensus.peers.echoFor(to);
      this.#hold(to, { type: "standing", status: this.#consensus.status(), echo, agreed: this.#agreed });
    }
    this.#flush();
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#writing;
  }

  #start(): Consensus<Opinion, SuspectList> {
    const { id: self, epoch } = this.options;
    const suspects = (id: string): boolean => id !== self && this.#detector.suspects(id, this.now);
    const forgotAt = (id: string): number => this.#agreed.readmitted.find((entry) => entry.id === id)?.instance ?? 0;
    this.#mustRestart = false;
    return new Consensus({
      agreement: new SuspectAgreement({
        members: this.#members,
        agreed: () => this.#agreed,
        opinion: () => ({ ...this.options.opinion(), forgetful: this.#stored.trusted ? undefined : epoch }),
        isOutOfReach: suspects,
      }),
      around: {
        self,
        roster: () => new Roster(this.#members.map((id, seat) => ({ id, seat, forgotAt: forgotAt(id) }))),
        suspects,
        elect: () => undefined,
        oldest: () => Math.max(1, this.#agreed.instance),
        congested: () => false,
      },
      outputs: {
        store: (record) => this.#store(record),
        send: (to, message) => this.#hold(to, { type: "agree", message }),
        sendLogged: (to, _first, _last, wrap) => this.#hold(to, { type: "agree", message: wrap([this.#agreed]) }),
        decide: (value) => this.#decide(value),
        // An agent that is behind jumps ahead on the next "standing".
        halt: (reason) => {
          this.#mustRestart ||= reason === "forgot";
        },
      },
      stored: { ...this.#stored, decided: this.#agreed.instance },
      founders: this.#members.join(),
      now: this.now,
    });
  }

  #store(record: StoreRecord<SuspectList>): void {
    this.#isDirty = true;
    if (record.type === "round") this.#stored = { ...this.#stored, round: record.round };
    if (record.type === "trusted") this.#stored = { ...this.#stored, trusted: record.trusted };
    if (record.type === "accepted") this.#stored = { ...this.#stored, accepted: record };
  }

  #decide(value: SuspectList): void {
    this.#isDirty = true;
    this.#agreed = value;
    this.#stored = { ...this.#stored, accepted: undefined };
  }

  #hold(to: string, message: GroupMessage): void {
    if (this.#held.length < MAX_HELD_OUTPUTS) this.#held.push([to, message]);
  }

  /** Nothing leaves before what it depends on is on disk. */
  #flush(): void {
    if (this.#writing || this.#isClosed) return;
    const held = this.#held.splice(0);
    const agreed = this.#agreed;
    const release = (): void => {
      if (this.#isClosed) return;
      for (const [to, message] of held) this.options.send(to, message);
      this.#announce(agreed.suspects);
    };
    if (!this.#isDirty) {
      release();
      return;
    }
    this.#isDirty = false;
    this.#writing = store(this.options.file, { version: 1, ...this.#stored, agreed })
      .then(release, (error) => {
        this.#isDirty = true;
        this.options.failedToStore(error);
      })
      .finally(() => {
        this.#writing = undefined;
      });
  }

  #announce(suspects: readonly string[]): void {
    const before = this.#announced;
    this.#announced = suspects;
    for (const entity of this.#members) {
      if (suspects.includes(entity) === before.includes(entity)) continue;
      this.options.emit({ type: suspects.includes(entity) ? "agreed-suspected" : "agreed-alive", entity });
    }
  }
}
