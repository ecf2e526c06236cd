import { encode } from "../../base/codec.js";
import type { Circumstances } from "../../state/run.js";
import { type Call, isSystemMethod, type Outcome, outcomeCodec } from "../../wire/call.js";
import { StateMachine } from "./state-machine.js";

/** `eropsar dev` sets this for its replicas, whose handler processes inherit it. */
export const CHECKS_VARIABLE = "EROPSAR_DEV_CHECKS";

const ALWAYS_CHECKED_CALLS = 100;
const THEN_ONE_IN = 16;
/** A slower call might miss its deadline if it ran again. */
const SLOWEST_CHECKED_MS = 2000;

/**
 * Runs a call, undoes it and runs it again, to find a handler that keeps something outside the database.
 * Comparing replicas cannot: fresh ones all keep the same, until one is interrupted or restarted.
 */
export class CheckingMachine extends StateMachine {
  readonly #calls = new Map<string, number>();
  readonly #named = new Set<string>();

  constructor(
    private readonly onUnrepeatable: (method: string) => void,
    ...parts: ConstructorParameters<typeof StateMachine>
  ) {
    super(...parts);
  }

  override run(call: Call, circumstances: Circumstances, done: (result: Outcome | Error) => void): void {
    const { method } = call;
    const startedAt = performance.now();
    const attempt = (repeats: number, expected?: string): void =>
      super.run(call, circumstances, (outcome) => {
        if (outcome instanceof Error) return done(outcome);
        const result = `${this.writes} ${encode(outcomeCodec, outcome).toString("latin1")}`;
        const differs = result !== (expected ?? result);
        if (differs) {
          this.#named.add(method);
          this.onUnrepeatable(method);
        }
        if (differs || repeats === 0 || performance.now() - startedAt > SLOWEST_CHECKED_MS) return done(outcome);
        try {
          this.undo(1);
          // Or a run that was aside would be resumed, and prove nothing.
          this.kept?.forget(circumstances.serial);
          attempt(repeats - 1, result);
        } catch (error) {
          done(error as Error);
        }
      });
    attempt(this.#repeatsOf(method, circumstances.serial));
  }

  #repeatsOf(method: string, serial: number): number {
    if (isSystemMethod(method) || this.#named.has(method)) return 0;
    const calls = (this.#calls.get(method) ?? 0) + 1;
    this.#calls.set(method, calls);
    // The first two runs may each fill a pool anew, or be in different processes.
    if (calls === 1) return 3;
    return calls <= ALWAYS_CHECKED_CALLS || serial % THEN_ONE_IN === 0 ? 1 : 0;
  }
}
