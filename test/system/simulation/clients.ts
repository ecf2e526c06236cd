import { encode } from "../../../src/base/codec.js";
import { checksumOfMessages } from "../../../src/execution/executor/reply-table.js";
import { Code, callCodec, FATE_TRAILER, success } from "../../../src/wire/call.js";
import { demand } from "./checker.js";
import { decodeState, encodeState, encodeWork, Kind } from "./machine.js";

const NOTHING = Buffer.alloc(0);
const METHOD = "/Work";

export const fateOf = ({ trailers }) => trailers.find(({ key }) => key === FATE_TRAILER)?.value.toString();

/** Callers that retry as the client interceptor does, and check what they are told against the model. */
export class Clients {
  /** Calls and reads that have not ended. */
  open = 0;
  #attempts = new Set();
  /** Attempts that were said not to have run, and those that were said to be too old to run. */
  #refused = [];
  #forgotten = [];
  #numbers = 0;
  #attemptsMade = 0;
  /** The most runs that any answer so far has shown. A later call must see at least as many. */
  #seen = 0;
  #stable = 0;

  constructor(world) {
    this.world = world;
  }

  /**
   * Returns a record of the call, which gets `reply` or `refusal` when it ends. With `submit` it gets `admitted` in
   * place of a reply, and may repeat the `number` of an earlier one. The record then serves as its ticket.
   */
  write(options) {
    const { tries = 1, priority = 5, timeoutMs = 5000 } = options;
    const call = {
      ...options,
      tries,
      priority,
      timeoutMs,
      number: options.number ?? ++this.#numbers,
      tags: [],
      floor: this.#stable,
      seen: this.#seen,
    };
    call.requestId = tries > 1 || call.submit ? String(call.number) : "";
    this.world.hasFlaws ||= call.kind >= Kind.differsOnOne;
    this.open++;
    this.#try(call, options.via);
    return call;
  }

  read({ via, priority = 5, timeoutMs = 1000 }) {
    const read = { seen: this.#seen };
    if (via.driver === undefined) return read;
    const run = (done) => {
      const outcome = success(encodeState(via.state.current));
      via.later(0.1, () => done(outcome));
      return () => {};
    };
    const attempt = { via, broke: () => this.open-- };
    this.open++;
    this.#attempts.add(attempt);
    via.driver.reads.read({ priority, timeoutMs, run }, (reply) => {
      if (!this.#attempts.delete(attempt)) return;
      this.open--;
      if (reply.outcome.code !== Code.ok) {
        return demand(fateOf(reply.outcome) === "not-run", "honest refusal", () => "a read failed without saying so");
      }
      read.reply = reply;
      this.#saw(decodeState(reply.outcome.messages[0]), read.seen, "a read");
      this.world.mark("read");
    });
    return read;
  }

  /** Returns a record of the fetch, which gets `reply` or `refusal` unless the connection breaks. */
  fetch(call, { via, timeoutMs = 1000 }) {
    const fetch = {};
    if (via.driver === undefined || via.driver.ended) return fetch;
    const { clientId = "", requestId, floor } = call;
    const ticket = { clientId, requestId, floor, method: METHOD, messages: checksumOfMessages([encodeWork(call)]) };
    const tags = [...call.tags];
    const attempt = { via, broke: () => this.open-- };
    this.open++;
    this.#attempts.add(attempt);
    via.driver.tickets.fetch(ticket, timeoutMs, (reply) => {
      if (!this.#attempts.delete(attempt)) return;
      this.open--;
      const fate = fateOf(reply.outcome);
      this.world.mark(`fetch: ${fate ?? "reply"}`);
      if (fate === "not-run") this.#refused.push(...tags);
      if (fate === undefined) this.#checkReply(call, reply);
      Object.assign(fetch, fate === undefined ? { reply } : { refusal: reply.outcome });
    });
    return fetch;
  }

  connectionsBroke(replica) {
    for (const attempt of this.#attempts)
      if (attempt.via === replica && this.#attempts.delete(attempt)) attempt.broke();
  }

  /** At the end: what was said not to have run never did. */
  checkRefusals() {
    const { attempts, attemptsRun } = this.world.checker.model;
    for (const tag of this.#refused) demand(!attempts.has(tag), "honest refusal", () => `${tag} is "not-run", and ran`);
    for (const tag of this.#forgotten)
      demand(!attemptsRun.has(tag), "honest refusal", () => `${tag} is "forgotten", and ran`);
  }

  #try(call, chosen) {
    const { random, replicas, timeline, tuning } = this.world;
    const via = chosen ?? random.pick(replicas);
    const tag = `attempt ${++this.#attemptsMade}`;
    const failed = (refusal) => {
      if (--call.tries > 0) return timeline.after(random.delay(30), () => this.#try(call));
      call.refusal = refusal;
      this.open--;
    };
    if (via.driver === undefined || via.driver.ended) return failed("no connection");

    const attempt = { via, broke: () => failed("connection broke") };
    this.#attempts.add(attempt);
    call.tags.push(tag);
    const { requestId, floor, timeoutMs, clientId = "" } = call;
    const body = {
      method: METHOD,
      requestId,
      floor,
      metadata: [{ key: tag, value: NOTHING }],
      messages: [encodeWork(call)],
    };
    const request = {
      type: "request",
      timeoutMs,
      clientId,
      ...tuning.guard,
      ...this.world.urgencyOf(call, via),
      body: encode(callCodec, body),
    };
    const options = { graceMs: 100, await: call.submit ? "admission" : tuning.await };
    const cancel = via.driver.calls.order(request, options, (reply) => {
      if (!via.point("before a reply") || !this.#attempts.delete(attempt)) return;
      const fate = fateOf(reply.outcome);
      if (fate === undefined) return this.#answered(call, reply, via);
      if (fate === "not-run") this.#refused.push(tag);
      if (fate === "forgotten") {
        this.#forgotten.push(tag);
        this.world.mark("forgotten");
      }
      failed(reply.outcome);
    });
    if (call.patienceMs === undefined) return;
    timeline.after(call.patienceMs, () => {
      if (!this.#attempts.delete(attempt)) return;
      // A caller that leaves may be noticed, or may leave its attempt behind to race with the next.
      if (!call.submit && random.chance(0.6)) cancel();
      failed("gave up");
    });
  }

  #answered(call, reply, via) {
    this.open--;
    if (call.submit) return Object.assign(call, { admitted: true });
    this.#checkReply(call, reply);
    if (via.driver.scheduler.released < reply.position) this.world.mark("reply from a peer");
    Object.assign(call, { reply, answeredAt: this.world.timeline.now });
    this.world.mark("reply");
  }

  #checkReply(call, reply) {
    const { checker } = this.world;
    const run = checker.model.runs.get(call.number)?.find(({ position }) => position === reply.position);
    const right = run !== undefined && checker.isRight(run.position, reply);
    demand(right, "uniform agreement", () => `call ${call.number} got a reply that is not stable`);
    // One that was submitted twice may get the reply of the earlier submission.
    this.#saw(run.state, call.submit ? 0 : call.seen + 1, `call ${call.number}`);
    this.#stable = Math.max(this.#stable, reply.position);
  }

  #saw({ count, hash }, atLeast, who) {
    const { model, waived } = this.world.checker;
    const stable = waived || model.states[count]?.hash === hash;
    demand(stable, "linearizability", () => `${who} saw a state that is not stable`);
    demand(count >= atLeast, "linearizability", () => `${who} saw ${count} runs, after another had seen ${atLeast}`);
    this.#seen = Math.max(this.#seen, count);
  }
}
