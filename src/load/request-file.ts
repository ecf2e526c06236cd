import { messageOf, UserError } from "../base/errors.js";
import { check, type Problem, problemsError } from "../config/problems.js";
import { readTextFile } from "../config/text-file.js";
import { type CallContext, compileCall, type LoadCall } from "./calls.js";
import { callSchema, clientId, duration } from "./scenario.js";
import type { Template } from "./template.js";

export interface RecordedRequest {
  readonly call: Template<LoadCall>;
  readonly atMs: number | undefined;
}

const lineSchema = callSchema.extend({ client: clientId.optional(), at: duration.optional() });

/** One JSON object on each line. All of them are checked before any is sent. */
export function readRequestFile(file: string, context: CallContext): RecordedRequest[] {
  const requests: RecordedRequest[] = [];
  for (const [index, line] of readTextFile(file).split("\n").entries()) {
    if (line.trim() === "") continue;
    const blame = (...problems: Problem[]): UserError => problemsError(problems, () => `${file}:${index + 1}`);
    let json: unknown;
    try {
      json = JSON.parse(line.trim());
    } catch (error) {
      throw blame({ path: [], message: `${messageOf(error)}; write one JSON object on each line` });
    }
    const result = check(lineSchema, json);
    if ("problems" in result) throw blame(...result.problems);
    const { client = context.clientId, at, ...call } = result.value;
    const previous = requests.at(-1);
    if (previous && (previous.atMs === undefined) !== (at === undefined)) {
      throw blame({ path: ["at"], message: "give every request a time, or none" });
    }
    if (Number(at) < Number(previous?.atMs)) {
      throw blame({ path: ["at"], message: "this is before the previous request; sort the file by time" });
    }
    requests.push({
      atMs: at,
      call: compileCall(call, [], { ...context, clientId: client, placeholders: false, blame }),
    });
  }
  if (requests.length === 0) throw new UserError(`${file}: there are no requests in it`);
  return requests;
}
