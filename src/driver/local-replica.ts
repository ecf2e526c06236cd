import { encode } from "../base/codec.js";
import type { Core } from "../replica/supervisor.js";
import { ADMIN_PRIORITY, type Request } from "../scheduling/decision.js";
import { type Call, callCodec, type Outcome, type Reply, success } from "../wire/call.js";
import { stopping, unplaced } from "./refusals.js";

const GRACE_MS = 500;

/** Orders a request of our own. It goes before all callers' unless `fields` say otherwise. Never rejects. */
export function orderSystemCall(
  core: Core,
  call: Call,
  fields: Partial<Request> & Pick<Request, "timeoutMs">,
): Promise<Reply> {
  const request: Request = {
    type: "request",
    priority: ADMIN_PRIORITY,
    rank: 0,
    clientId: "",
    promoteAfterMs: 0,
    promoteAfterDisplacements: 0,
    body: encode(callCodec, call),
    ...fields,
  };
  return new Promise((resolve) => {
    const driver = core.run?.driver;
    if (driver === undefined || driver.ended) resolve(unplaced(stopping("not-run"), request.priority));
    else driver.calls.order(request, { graceMs: GRACE_MS, await: "reply" }, resolve);
  });
}

/** Resolves once the state view holds everything that any replica had answered before this call. Never rejects. */
export function catchUpState(core: Core, timeoutMs: number, priority: number = ADMIN_PRIORITY): Promise<Reply> {
  return new Promise((resolve) => {
    const driver = core.run?.driver;
    if (driver === undefined || driver.ended) return resolve(unplaced(stopping("not-run"), priority));
    const run = (done: (outcome: Outcome) => void): (() => void) => {
      done(success());
      return () => {};
    };
    driver.reads.read({ priority, timeoutMs, run }, resolve);
  });
}
