import { decode } from "../../../src/base/codec.js";
import { callCodec } from "../../../src/wire/call.js";
import { decodeWork, runOn } from "./machine.js";

/** What one plain server would do with the stable requests. It shares no code with the executor or its reply table. */
export class Model {
  /** The state after each run. */
  states = [{ count: 0, hash: 0 }];
  /** By position: the serial there, the state after it, and the run that answers it, which a refusal lacks. */
  positions = [undefined];
  /** By the number of a call. It has a second only if it was submitted anew after the first was forgotten. */
  runs = new Map();
  /** The stable attempts, and those of them that ran. */
  attempts = new Set();
  attemptsRun = new Set();
  #remembered = [];
  #forgotten = 0;

  constructor(rememberedReplies) {
    this.rememberedReplies = rememberedReplies;
  }

  /** Returns false if this is the second run of a call. `flaw` is that of the replicas whose result was agreed on. */
  append(entry, flaw) {
    const call = decode(callCodec, entry.request.body);
    const work = decodeWork(call.messages[0]);
    const { number } = work;
    const position = this.positions.length;
    this.attempts.add(call.metadata[0].key);

    const remembered = this.#remembered.find((run) => run.number === number);
    if (remembered !== undefined || (call.requestId !== "" && call.floor < this.#forgotten)) {
      this.positions.push({ serial: entry.serial, state: this.states.at(-1), run: remembered });
      return true;
    }
    const run = { number, position, floor: call.floor, ...runOn(this.states.at(-1), work, entry, flaw) };
    this.attemptsRun.add(call.metadata[0].key);
    this.states.push(run.state);
    this.positions.push({ serial: entry.serial, state: run.state, run });
    if (call.requestId !== "" && this.#remembered.push(run) > this.rememberedReplies) {
      this.#forgotten = this.#remembered.shift().position;
    }
    const earlier = this.runs.get(number) ?? [];
    this.runs.set(number, [...earlier, run]);
    return earlier.every(({ position }) => position <= call.floor);
  }
}
