import { decode } from "../../src/base/codec.js";
import { callCodec } from "../../src/execution/call.js";
import { decodeWork, nextState } from "./machine.js";

/** What one plain server would do with the stable requests. It shares no code with the executor or its reply table. */
export class Model {
  /** The state after each run. */
  states = [{ count: 0, hash: 0 }];
  /** By position: the serial there, and the run that answers it, or undefined for a refusal. */
  positions = [undefined];
  /** By the number of a call. */
  firstRuns = new Map();
  attempts = new Set();
  #remembered = [];
  #forgotten = 0;

  constructor(rememberedReplies) {
    this.rememberedReplies = rememberedReplies;
  }

  /** Returns false if this is the second run of a call. */
  append(entry) {
    const call = decode(callCodec, entry.request.body);
    const { number } = decodeWork(call.messages[0]);
    const position = this.positions.length;
    this.attempts.add(call.metadata[0].key);

    const remembered = this.#remembered.find((run) => run.number === number);
    if (remembered !== undefined || (call.requestId !== "" && call.floor < this.#forgotten)) {
      this.positions.push({ serial: entry.serial, run: remembered });
      return true;
    }
    const run = { number, position, state: nextState(this.states.at(-1), number, entry) };
    this.states.push(run.state);
    this.positions.push({ serial: entry.serial, run });
    if (call.requestId !== "" && this.#remembered.push(run) > this.rememberedReplies) {
      this.#forgotten = this.#remembered.shift().position;
    }
    const first = !this.firstRuns.has(number);
    this.firstRuns.set(number, run);
    return first;
  }
}
