import { distance } from "fastest-levenshtein";
import { z } from "zod";
import { UserError } from "../base/errors.js";

export type KeyPath = readonly PropertyKey[];

/** One thing wrong with a user's settings. The message includes the fix. */
export interface Problem {
  readonly path: KeyPath;
  readonly message: string;
}

const MAX_SHOWN = 10;
const TYPE_NAMES: Readonly<Record<string, string>> = {
  string: "text",
  int: "a whole number",
  number: "a number",
  boolean: "true or false",
  array: "a list",
  object: "keys with values",
  record: "keys with values",
};

/** One error for a list of lines, cut short when there are many. */
export function errorListing(lines: readonly string[]): UserError {
  const more = lines.length > MAX_SHOWN ? [`and ${lines.length - MAX_SHOWN} more`] : [];
  return new UserError([...lines.slice(0, MAX_SHOWN), ...more].join("\n"));
}

export function problemsError(problems: readonly Problem[], placeOf: (path: KeyPath) => string): UserError {
  return errorListing(
    problems.map(({ path, message }) => [placeOf(path), z.core.toDotPath(path), message].filter(Boolean).join(": ")),
  );
}

/** Checks a value against a schema, and words what is wrong for the person who wrote it. */
export function check<T>(schema: z.ZodType<T>, value: unknown): { value: T } | { problems: Problem[] } {
  const result = schema.safeParse(value, { error: wordIssue });
  if (result.success) return { value: result.data };
  const problems = result.error.issues.flatMap((issue): Problem[] => {
    if (issue.code === "invalid_key") return [{ path: issue.path, message: issue.issues[0]?.message ?? issue.message }];
    if (issue.code !== "unrecognized_keys") return [{ path: issue.path, message: issue.message }];
    const known = issue.message.split(" ");
    return issue.keys.map((key) => ({ path: [...issue.path, key], message: `unknown key; ${suggest(key, known)}` }));
  });
  return { problems };
}

function wordIssue(issue: z.core.$ZodRawIssue): string | undefined {
  switch (issue.code) {
    case "unrecognized_keys":
      // Only here is the object's schema at hand. check() makes one problem for each key out of this list.
      return issue.inst instanceof z.ZodObject ? Object.keys(issue.inst.shape).join(" ") : "";
    case "invalid_type": {
      const wanted = TYPE_NAMES[issue.expected] ?? issue.expected;
      return issue.input === undefined ? `missing; add it as ${wanted}` : `write ${wanted}, not ${shown(issue.input)}`;
    }
    case "invalid_value":
      if (issue.input === undefined) return `missing; add one of ${issue.values.join(", ")}`;
      return `${shown(issue.input)} is not allowed; ${suggest(String(issue.input), issue.values.map(String))}`;
    case "too_small":
      if (issue.origin === "string") return "empty; give it a value or remove it";
      if (issue.origin === "array") return `list at least ${issue.minimum}`;
      return `use ${issue.inclusive ? "at least" : "more than"} ${issue.minimum}, not ${shown(issue.input)}`;
    case "too_big":
      if (issue.origin === "string") return `use at most ${issue.maximum} characters`;
      if (issue.origin === "array") return `list at most ${issue.maximum}`;
      return `use at most ${issue.maximum}, not ${shown(issue.input)}`;
    default:
      return undefined;
  }
}

function shown(value: unknown): string {
  if (value === null) return "an empty value";
  if (typeof value === "object") return Array.isArray(value) ? "a list" : "keys with values";
  return typeof value === "string" ? JSON.stringify(value.slice(0, 60)) : String(value);
}

/** "did you mean X?" when one of the known words is close, or else the list of them. */
export function suggest(word: string, known: readonly string[]): string {
  const plain = (text: string): string =>
    text
      .slice(0, 200)
      .toLowerCase()
      .replace(/[-_\s]/g, "");
  const typed = plain(word);
  const [best] = known
    .map((candidate) => {
      const partial = typed.length >= 3 && (plain(candidate).startsWith(typed) || plain(candidate).endsWith(typed));
      return { candidate, distance: Math.min(distance(typed, plain(candidate)), partial ? 1.5 : 99) };
    })
    .sort((a, b) => a.distance - b.distance);
  const close = best !== undefined && best.distance <= Math.min(2, typed.length / 2);
  return close ? `did you mean "${best.candidate}"?` : `use one of ${known.join(", ")}`;
}
