import { status } from "@grpc/grpc-js";
import type { Logger } from "pino";
import { messageOf } from "../base/errors.js";
import { LIMITS } from "../base/limits.js";
import type { MethodInfo } from "../service/load-service.js";
import { type Call, Code, type Header, type Outcome, refusal, unplaced } from "../wire/call.js";
import { Key, textHeader } from "../wire/metadata.js";
import { type Caller, type Identify, IdentityError } from "./identity.js";
import type { Answer, Router } from "./router.js";

const FULL_PUSHBACK_MS = 100;

/** What every path into one replica shares. */
export class OpenCalls {
  calls = 0;
  bytes = 0;
  closed = false;

  constructor(
    readonly router: Router,
    readonly identify: Identify,
    readonly logger: Logger,
  ) {}
}

export function invalid(details: string): Outcome {
  return refusal(Code.invalidArgument, details, "not-run");
}

export const SHUTTING_DOWN: Outcome = refusal(Code.unavailable, "the replica is shutting down", "not-run");

function full(what: string): Outcome {
  const pushback: Header = textHeader(Key.pushback, FULL_PUSHBACK_MS);
  return refusal(Code.resourceExhausted, `the replica has its limit of ${what} in flight`, "not-run", [pushback]);
}

function isTooLong(id: string): boolean {
  return id.length * 3 > LIMITS.idBytes && Buffer.byteLength(id) > LIMITS.idBytes;
}

/** One call from its arrival to its answer or cancellation. It ends once, and gives back its share of the limits. */
export class OpenCall {
  #bytes = 0;
  #ended = false;
  #withdraw: (() => void) | undefined;

  constructor(
    private readonly openCalls: OpenCalls,
    private readonly respond: Answer,
  ) {
    openCalls.calls++;
  }

  get ended(): boolean {
    return this.#ended;
  }

  readonly answer: Answer = (reply) => {
    if (this.leave()) this.respond(reply);
  };

  refuse(outcome: Outcome): void {
    this.answer(unplaced(outcome));
  }

  cancel(): void {
    if (this.leave()) this.#withdraw?.();
  }

  /** Ends the call without an answer. False if it had ended already. */
  leave(): boolean {
    if (this.#ended) return false;
    this.#ended = true;
    this.openCalls.calls--;
    this.openCalls.bytes -= this.#bytes;
    return true;
  }

  /** Counts bytes as in flight. False if the call has ended, or ends because there is no room. */
  hold(bytes: number): boolean {
    if (this.#ended) return false;
    this.#bytes += bytes;
    this.openCalls.bytes += bytes;
    if (this.openCalls.closed) this.refuse(SHUTTING_DOWN);
    else if (this.openCalls.calls > LIMITS.callsInFlight) this.refuse(full(`${LIMITS.callsInFlight} calls`));
    else if (this.openCalls.bytes > LIMITS.bytesInFlight) this.refuse(full(`${LIMITS.bytesInFlight} bytes`));
    return !this.#ended;
  }

  /** Goes on with the client id, at once if it can, or refuses the caller. */
  identify(caller: Caller, claimedId: string, proceed: (clientId: string) => void): void {
    let found: string | Promise<string>;
    try {
      found = this.openCalls.identify(caller, claimedId);
    } catch (error) {
      this.#turnAway(error);
      return;
    }
    if (typeof found === "string") this.#identified(found, proceed);
    else {
      found.then(
        (clientId) => this.#identified(clientId, proceed),
        (error) => this.#turnAway(error),
      );
    }
  }

  /** Refuses a call that must not be ordered. `method` is given when the messages have not been parsed yet. */
  accepts(call: Call, method: MethodInfo | undefined): boolean {
    if (isTooLong(call.requestId)) this.refuse(invalid(`${Key.requestId} is longer than ${LIMITS.idBytes} bytes`));
    try {
      if (method) for (const message of call.messages) method.requestDeserialize(message);
    } catch (error) {
      // INTERNAL is what gRPC itself answers to a message that it cannot parse.
      const details = `the request is not a valid message for ${call.method}: ${messageOf(error)}`;
      this.refuse(refusal(Code.internal, details, "not-run"));
    }
    return !this.#ended;
  }

  /** Takes the router's way to cancel the call. */
  awaits(withdraw: () => void): void {
    this.#withdraw = withdraw;
  }

  #identified(clientId: string, proceed: (clientId: string) => void): void {
    if (isTooLong(clientId)) this.refuse(invalid(`the client id is longer than ${LIMITS.idBytes} bytes`));
    if (!this.#ended) proceed(clientId);
  }

  #turnAway(error: unknown): void {
    if (error instanceof IdentityError) {
      this.refuse(refusal(error.code, error.message, "not-run"));
      return;
    }
    // A hook's own message may quote the credential, so it reaches neither the log nor the caller.
    this.openCalls.logger.debug(
      { kind: error instanceof Error ? error.name : typeof error },
      "the identity hook threw",
    );
    this.refuse(refusal(status.UNAUTHENTICATED, "the caller was not identified", "not-run"));
  }
}
