import { existsSync, readFileSync } from "node:fs";
import { open, rename, writeFile } from "node:fs/promises";
import { dirname } from "node:path";
import { z } from "zod";
import { messageOf, UserError } from "../base/errors.js";
import { notifiedSchema } from "./api.js";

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

/** Returns nothing if there is no such file. */
export function readStored<T>(file: string, schema: z.ZodType<T>): T | undefined {
  try {
    return existsSync(file) ? schema.parse(JSON.parse(readFileSync(file, "utf8"))) : undefined;
  } catch (error) {
    const isContent = error instanceof z.ZodError || error instanceof SyntaxError;
    const cause = isContent ? "it is damaged or of another version" : messageOf(error);
    throw new UserError(`cannot read ${file}: ${cause}; move it away to start without it`);
  }
}

/** Replaces the file whole. Never synchronous: an agent that waited for a slow disk would lose its lease. */
export async function store(file: string, content: unknown): Promise<void> {
  await writeFile(`${file}.new`, JSON.stringify(content), { mode: 0o600, flush: true });
  await rename(`${file}.new`, file);
  const folder = await open(dirname(file));
  await folder.sync().finally(() => folder.close());
}
