import { renameSync, writeFileSync } from "node:fs";
import { z } from "zod";
import { messageOf, UserError } from "../base/errors.js";
import { notifiedSchema } from "./api.js";
import { readStored } from "./read-stored.js";

const MOST_CHANGES_IN_A_RUN = 1e9;

const processId = z.object({ pid: z.int().min(1), birth: z.string(), leadsGroup: z.boolean() });

const stateSchema = z.object({
  version: z.literal(1),
  /** NFD-L's one stored time. */
  firstStartedAt: z.number(),
  epoch: z.int(),
  processes: z.array(
    z.object({
      serial: z.int(),
      name: z.string(),
      boundMs: z.int(),
      fenced: z.boolean(),
      state: z.enum(["correct", "failed", "left"]),
      /** In the watchdog's care. */
      isGuarded: z.boolean(),
      id: processId,
    }),
  ),
  notified: z.array(z.object({ rule: notifiedSchema, id: processId.optional() })),
});

export type State = z.output<typeof stateSchema>;

/** What an agent keeps across restarts. Written at start and when a caller changes something, never on a timer. */
export class StateFile {
  #state: State;

  constructor(private readonly file: string) {
    const now = Date.now();
    this.#state = readStored(file, stateSchema) ?? {
      version: 1,
      firstStartedAt: now,
      epoch: 0,
      processes: [],
      notified: [],
    };
    // Sessions and table versions count up from the epoch, so it must pass those of the last run, whatever the clock says.
    this.save({ epoch: Math.max(this.#state.epoch + MOST_CHANGES_IN_A_RUN, now * 1000) });
  }

  get state(): State {
    return this.#state;
  }

  save(change: Partial<State>): void {
    const state = { ...this.#state, ...change };
    try {
      writeFileSync(`${this.file}.new`, JSON.stringify(state), { mode: 0o600, flush: true });
      renameSync(`${this.file}.new`, this.file);
    } catch (error) {
      throw new UserError(`cannot write ${this.file}: ${messageOf(error)}`);
    }
    this.#state = state;
  }
}
