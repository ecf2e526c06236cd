import { Code, FATE_TRAILER, type Outcome, type Reply } from "../wire/call.js";
import { headerText, Key, parseWholeNumber, textHeader } from "../wire/metadata.js";
import type { Attempt, Payload } from "./attempt.js";
import { type Link, TICK_MS } from "./link.js";
import type { Group } from "./replicas.js";

const MAX_PUSHBACK_RETRIES = 3;
const FIRST_PAUSE_MS = 2;
const LONGEST_PAUSE_MS = 500;
const PATIENCE_TICKS = 1000 / TICK_MS;
const NOTES = { unknown: "the outcome is unknown", "not-run": "the call did not run" };
/** How a replica ends a refusal. It speaks of one attempt only. */
const NO_EFFECT = /; (?:it|this one|the request) had no effect/;

class Try implements Attempt {
  sent = false;
  readonly withdraw: () => void;

  constructor(
    private readonly retries: Retries,
    readonly link: Link,
    readonly payload: Payload,
    readonly floor: number,
  ) {
    this.withdraw = link.send(this);
  }

  answer(reply: Reply): void {
    this.retries.answered(this, reply);
  }
}

/**
 * The attempts of one replicated call. All carry the same id and floor, so the group runs at most one of them.
 * An attempt at a replica that has gone quiet is left open beside the new one, and the first reply wins.
 */
export class Retries {
  #open: Try[] = [];
  #floor: number | undefined;
  /** An attempt that is no longer open may have run. */
  #inDoubt = false;
  #failures = 0;
  #pushbacks = 0;
  #pause: NodeJS.Timeout | undefined;
  #lastRefusal: string | undefined;

  constructor(
    private readonly group: Group,
    private readonly payload: Payload,
    /** The caller's own floor, which speaks of attempts that we never saw. */
    private readonly givenFloor: number | undefined,
    private readonly caller: { finish(reply: Reply, peer: string): void },
  ) {
    this.#floor = givenFloor;
  }

  /** Starts an attempt, unless one is in good hands or there is nowhere to go. */
  advance(): void {
    const link = this.group.target;
    if (link === undefined || this.#pause !== undefined || this.#inGoodHands()) return;
    this.#floor ??= link.stable;
    this.#open.push(new Try(this, link, this.payload, this.#floor));
  }

  answered(attempt: Try, reply: Reply): void {
    this.#open = this.#open.length === 1 ? [] : this.#open.filter((other) => other !== attempt);
    const { outcome, position } = reply;
    const fate = outcome.code === Code.ok ? undefined : headerText(outcome.trailers, FATE_TRAILER);
    if (fate === "forgotten" && outcome.code === Code.aborted && this.#canStartAfresh()) {
      this.#floor = Math.max(attempt.link.stable, position);
      if (this.#retryIn(this.#backoffMs())) return;
    }
    // What has a place in History is final, whatever its code.
    const placed = position > 0 || outcome.code === Code.ok;
    if (placed || fate === "forgotten" || (fate === undefined && !this.#mayHaveRun())) {
      this.#stop();
      this.caller.finish(reply, attempt.link.address);
      return;
    }
    this.#inDoubt ||= fate === "unknown";
    this.#lastRefusal = outcome.details;
    if (this.#inGoodHands() || this.#retries(outcome, attempt.link)) return;
    this.#giveUp(reply, attempt.link.address);
  }

  /** What the last replica to refuse the call said. */
  get lastRefusal(): string | undefined {
    return this.#open.length === 0 ? this.#lastRefusal : undefined;
  }

  /** Gives up. Returns the outcome with the fate of all attempts together, and with what a safe retry needs. */
  abandon(outcome: Outcome): Outcome {
    const said = headerText(outcome.trailers, FATE_TRAILER);
    const inDoubt = this.#mayHaveRun();
    this.#stop();
    if (this.#fetches() && said !== undefined) return outcome;
    const fate = inDoubt || this.#fetches() ? "unknown" : "not-run";
    const trailers = [...outcome.trailers.filter(({ key }) => key !== FATE_TRAILER), textHeader(FATE_TRAILER, fate)];
    if (!this.#fetches()) trailers.push(textHeader(Key.requestId, this.payload.requestId));
    if (!this.#fetches() && this.#floor !== undefined) trailers.push(textHeader(Key.floor, this.#floor));
    const explained =
      outcome.code === Code.cancelled || (said === fate && (!inDoubt || /unknown/.test(outcome.details)));
    const note = said === "not-run" && inDoubt ? `an earlier attempt may have run, so ${NOTES.unknown}` : NOTES[fate];
    const details = fate === "unknown" ? outcome.details.replace(NO_EFFECT, "") : outcome.details;
    return { ...outcome, details: explained ? details : `${details}; ${note}`, trailers };
  }

  /** A replica that is not ready, but is part of a majority, will soon say whether its attempt ran. */
  #giveUp(reply: Reply, peer: string): void {
    clearTimeout(this.#pause);
    if (this.#open.some(({ link }) => link.view?.coordinator !== undefined && link.silentTicks < PATIENCE_TICKS)) {
      this.#pause = setTimeout(() => this.#giveUp(reply, peer), TICK_MS);
    } else this.caller.finish({ ...reply, outcome: this.abandon(reply.outcome) }, peer);
  }

  #fetches(): boolean {
    return this.payload.headers.some(({ key }) => key === Key.ticket);
  }

  #inGoodHands(): boolean {
    return this.#open.some((attempt) => attempt.link.usable);
  }

  #mayHaveRun(): boolean {
    return this.#inDoubt || this.#open.some((attempt) => attempt.sent);
  }

  #canStartAfresh(): boolean {
    return !this.#inDoubt && this.#open.length === 0 && this.givenFloor === undefined && !this.#fetches();
  }

  #retries({ code, trailers }: Outcome, refuser: Link): boolean {
    // The expiry is about to come, and will name the outage.
    if (code === Code.deadlineExceeded)
      return this.group.outage !== undefined && this.payload.deadline - Date.now() < TICK_MS;
    if (code === Code.unavailable) {
      if (this.group.target === refuser) return this.#retryIn(this.#backoffMs());
      this.advance();
      return true;
    }
    const pushbackMs = parseWholeNumber(headerText(trailers, Key.pushback));
    if (code !== Code.resourceExhausted || pushbackMs === undefined) return false;
    // Callers that were shed together must not come back together.
    return this.#pushbacks++ < MAX_PUSHBACK_RETRIES && this.#retryIn(pushbackMs * (1 + Math.random() / 4));
  }

  #backoffMs(): number {
    return Math.min(FIRST_PAUSE_MS * 2 ** this.#failures++, LONGEST_PAUSE_MS);
  }

  /** False when the deadline would come first. */
  #retryIn(delayMs: number): boolean {
    if (Date.now() + delayMs >= this.payload.deadline) return false;
    clearTimeout(this.#pause);
    this.#pause = setTimeout(() => {
      this.#pause = undefined;
      this.advance();
    }, delayMs);
    return true;
  }

  #stop(): void {
    clearTimeout(this.#pause);
    for (const attempt of this.#open) attempt.withdraw();
  }
}
