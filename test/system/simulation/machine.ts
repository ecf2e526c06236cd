import { success } from "../../../src/wire/call.js";

/** How a simulated call misbehaves. Those that do so on one replica name it as their `victim`. */
export const Kind = {
  ordinary: 0,
  hangs: 1,
  killsExecutor: 2,
  killsProcess: 3,
  killsOne: 4,
  differsOnOne: 5,
  differsOnAll: 6,
  /** As with a pool of random bytes: equal on all replicas, until an executor starts again. */
  differsAfterRestart: 7,
};

/** Where a run that differs shows it. */
export const Part = { reply: 1, writes: 2, both: 3 };

export function encodeWork({ number, workMs = 0, kind = Kind.ordinary, victim = 0, part = Part.both, bytes = 9 }) {
  const message = Buffer.allocUnsafe(bytes).fill(0);
  message.writeUInt32BE(number, 0);
  message.writeUInt16BE(workMs, 4);
  message.writeUInt8(kind, 6);
  message.writeUInt8(victim, 7);
  message.writeUInt8(part, 8);
  return message;
}

export function decodeWork(message) {
  const [kind, victim, part] = [message[6], message[7], message[8]];
  return { number: message.readUInt32BE(0), workMs: message.readUInt16BE(4), kind, victim, part };
}

/** The state is a hash of everything that ran, so any wrong order, missed rollback or second run shows in every later reply. */
export function runOn({ count, hash }, { number, part }, { time, seed }, flaw) {
  const next = Math.imul(hash ^ number, 0x9e3779b1) + (time % 997) + seed[0] + 1;
  const flawedIn = (where) => ({ count: count + 1, hash: (next + (part & where ? flaw << 16 : 0)) >>> 0 });
  return { state: flawedIn(Part.writes), shown: flawedIn(Part.reply) };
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
    this.flaw = this.hooks.flawOf(work);
    const { state, shown } = runOn(this.state, work, job, this.flaw);
    this.state = state;
    this.writes = state.hash;
    const outcome = success(encodeState(shown));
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
