import { success } from "../../src/execution/call.js";

/** What a simulated call does: its number, how long it takes, and whether it is one that never ends well. */
export const Kind = { ordinary: 0, hangs: 1, killsExecutor: 2, killsProcess: 3 };

export function encodeWork({ number, workMs = 0, kind = Kind.ordinary, bytes = 7 }) {
  const message = Buffer.allocUnsafe(bytes).fill(0);
  message.writeUInt32BE(number, 0);
  message.writeUInt16BE(workMs, 4);
  message.writeUInt8(kind, 6);
  return message;
}

export function decodeWork(message) {
  return { number: message.readUInt32BE(0), workMs: message.readUInt16BE(4), kind: message.readUInt8(6) };
}

/** The state is a hash of everything that ran, so any wrong order, missed rollback or second run shows in every later reply. */
export function nextState({ count, hash }, number, { time, seed }) {
  return { count: count + 1, hash: (Math.imul(hash ^ number, 0x9e3779b1) + (time % 997) + seed[0] + 1) >>> 0 };
}

export function encodeState({ count, hash }) {
  const message = Buffer.allocUnsafe(8);
  message.writeUInt32BE(count, 0);
  message.writeUInt32BE(hash, 4);
  return message;
}

export function decodeState(message) {
  return { count: message.readUInt32BE(0), hash: message.readUInt32BE(4) };
}

/** The Machine interface over that state. */
export class SimulatedMachine {
  #checkpoints = [];
  #run: unknown;

  constructor(journal, hooks) {
    this.journal = journal;
    this.hooks = hooks;
    this.state = journal.current;
  }

  load() {
    return this.journal.current;
  }

  run(call, job, done) {
    const work = decodeWork(call.messages[0]);
    const run = {};
    this.#run = run;
    this.#checkpoints.push(this.state);
    this.state = nextState(this.state, work.number, job);
    const outcome = success(encodeState(this.state));
    this.hooks.perform(work, job, () => this.#run === run && done(outcome));
  }

  undo(runs) {
    this.#run = undefined;
    this.state = this.#checkpoints.splice(-runs)[0];
  }

  settle() {
    this.#checkpoints = [];
  }

  commit({ position, replies, forgotten }) {
    if (!this.hooks.point("before a state commit")) return;
    const kept = this.journal.current.chunks.filter((chunk) => chunk.position > forgotten);
    const chunks = replies === undefined ? kept : [...kept, { position, data: replies }];
    this.journal.change({ count: this.state.count, hash: this.state.hash, position, forgotten, chunks });
    this.hooks.point("after a state commit");
  }
}
