import type { RequestName } from "../execution/executor/protocol.js";
import type { Call, Outcome, Reply } from "../wire/call.js";
import type { GroupView } from "../wire/frames.js";

/** A call whose caller has been identified and whose size and messages have been checked. */
export interface Admission {
  readonly call: Call;
  /** Empty for an anonymous caller. */
  readonly clientId: string;
  /** What is left of the caller's deadline, if it set one. */
  readonly timeoutMs: number | undefined;
  /** It came through the admin service. */
  readonly operator?: boolean;
}

/** Position 0 means that the call got no place in History. Such an outcome has the trailer eropsar-outcome. */
export type Answer = (reply: Reply) => void;

/** The replica as its gRPC services see it. Callbacks run once, perhaps before the method returns. */
export interface Router {
  /** Stamps the priority, then orders or reads. Answers by the deadline. Returns a function that cancels. */
  call(admission: Admission, answer: Answer): () => void;
  /** Answers OK, with no messages, once a decision holds the call. It then runs whether or not the caller stays. */
  submit(admission: Admission, answer: (outcome: Outcome) => void): void;
  /**
   * Waits for the reply of a submitted call. NOT_FOUND when it was refused by a decision or never submitted, ABORTED
   * when the reply table may have forgotten it, DEADLINE_EXCEEDED when it has not ended in time. Returns a cancel.
   */
  fetch(ticket: RequestName & { readonly floor: number }, timeoutMs: number, answer: Answer): () => void;
  view(): GroupView;
}
