import { UserError } from "../base/errors.js";
import { Code } from "../wire/call.js";

/** A refusal, or the reason why a membership ended. `code` is a gRPC status code. */
export class GroupError extends UserError {
  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message);
  }
}

export const MESSAGE_BYTES = 1024 * 1024;

export function checkMessageSize({ length }: Uint8Array): void {
  if (length <= MESSAGE_BYTES) return;
  throw new GroupError(Code.invalidArgument, `a message of ${length} bytes is over the limit of ${MESSAGE_BYTES}`);
}

export function notMember(group: string, member: string, because = ""): GroupError {
  const message = `${JSON.stringify(member)} is not a member of group ${JSON.stringify(group)}`;
  return new GroupError(Code.failedPrecondition, message + because);
}

export function evicted(reason: string, code: number = Code.aborted): GroupError {
  return new GroupError(code, `evicted from the group: ${reason}`);
}
