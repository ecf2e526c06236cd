import { encode } from "../../src/base/codec.js";
import { Code, callCodec, FATE_TRAILER, success } from "../../src/execution/call.js";
import { demand } from "./checker.js";
import { decodeState, encodeState, encodeWork } from "./machine.js";

const NOTHING = Buffer.alloc(0);

/** Callers that retry as the client interceptor does, and check what they are told against the model. */
export class Clients {
  /** Calls and reads that have not ended. */
  open = 0;
  #attempts = new Set();
  #refused = [];
  #numbers = 0;
  #attemptsMade = 0;
  /** The most runs that any answer so far has shown. A later call must see at least as many. */
  #seen = 0;
  #stable = 0;

  constructor(world) {
    this.world = world;
  }

  /** Returns a record of the call, which gets `reply` or `refusal` when it ends. */
  write(options) {
    const { tries = 1, priority = 5, timeoutMs = 5000 } = options;
    const call = {
      ...options,
      tries,
      priority,
      timeoutMs,
      number: ++this.#numbers,
      floor: this.#stable,
      seen: this.#seen,
    };
    call.requestId = tries > 1 ? String(call.number) : "";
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
      if (reply.outcome.code !== Code.ok) return;
      read.reply = reply;
      this.#saw(decodeState(reply.outcome.messages[0]), read.seen, "a read");
      this.world.mark("read");
    });
    return read;
  }

  connectionsBroke(replica) {
    for (const attempt of this.#attempts)
      if (attempt.via === replica && this.#attempts.delete(attempt)) attempt.broke();
  }

  /** At the end: what was said not to have run never did. */
  checkRefusals() {
    for (const tag of this.#refused) {
      demand(!this.world.checker.model.attempts.has(tag), "exactly once", () => `${tag} was refused, and then ran`);
    }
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
    const { requestId, floor, timeoutMs, clientId = "" } = call;
    const body = {
      method: "/Work",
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
    const cancel = via.driver.calls.order(request, { graceMs: 100, await: tuning.await }, (reply) => {
      if (!via.point("before a reply") || !this.#attempts.delete(attempt)) return;
      const fate = reply.outcome.trailers.find(({ key }) => key === FATE_TRAILER)?.value.toString();
      if (fate === undefined) return this.#answered(call, reply, via);
      if (fate === "not-run") this.#refused.push(tag);
      if (fate === "forgotten") this.world.mark("forgotten");
      failed(reply.outcome);
    });
    if (call.patienceMs === undefined) return;
    timeline.after(call.patienceMs, () => {
      if (!this.#attempts.delete(attempt)) return;
      // A caller that leaves may be noticed, or may leave its attempt behind to race with the next.
      if (random.chance(0.6)) cancel();
      failed("gave up");
    });
  }

  #answered(call, reply, via) {
    const { checker, timeline } = this.world;
    const run = checker.model.firstRuns.get(call.number);
    const right = run !== undefined && reply.position === run.position && checker.isRight(run.position, reply);
    demand(right, "uniform agreement", () => `call ${call.number} got a reply that is not stable`);
    this.#saw(run.state, call.seen + 1, `call ${call.number}`);
    if (via.driver.scheduler.released < reply.position) this.world.mark("reply from a peer");
    this.#stable = Math.max(this.#stable, reply.position);
    Object.assign(call, { reply, answeredAt: timeline.now });
    this.open--;
    this.world.mark("reply");
  }

  #saw({ count, hash }, atLeast, who) {
    const stable = this.world.checker.model.states[count]?.hash === hash;
    demand(stable, "linearizability", () => `${who} saw a state that is not stable`);
    demand(count >= atLeast, "linearizability", () => `${who} saw ${count} runs, after another had seen ${atLeast}`);
    this.#seen = Math.max(this.#seen, count);
  }
}
