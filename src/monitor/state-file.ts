import { z } from "zod";
import { messageOf, UserError } from "../base/errors.js";
import { notifiedSchema } from "./api.js";
import { readStored, store } from "./json-file.js";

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
  #written: Promise<void> = Promise.resolve();
  #isQueued = false;

  constructor(private readonly file: string) {
    const now = Date.now();
    const fresh: State = { version: 1, firstStartedAt: now, epoch: 0, processes: [], notified: [] };
    this.#state = readStored(file, stateSchema) ?? fresh;
    // Sessions and table versions count up from the epoch, so it must pass those of the last run, whatever the clock says.
    this.change({ epoch: Math.max(this.#state.epoch + MOST_CHANGES_IN_A_RUN, now * 1000) });
  }

  get state(): State {
    return this.#state;
  }

  /** Takes effect at once. Changes that come during one write share the next. */
  change(change: Partial<State>): void {
    this.#state = { ...this.#state, ...change };
    if (this.#isQueued) return;
    this.#isQueued = true;
    const write = (): Promise<void> => {
      this.#isQueued = false;
      return store(this.file, this.#state);
    };
    this.#written = this.#written.then(write, write);
    // Whoever made the change hears of a failure from `written`.
    this.#written.catch(() => {});
  }

  /** Resolves once every change so far is on disk. */
  async written(): Promise<void> {
    await this.#written.catch((error) => {
      throw new UserError(
        `cannot write ${this.file}: ${messageOf(error)}; the change holds only until the agent restarts`,
      );
    });
  }
}
