import { UserError } from "../base/errors.js";
import { bare, nameAt, sourceOf, splitStatements, type Token } from "../state/guards/sql-tokens.js";

type Statement = Token[];

export const AS_INITIAL_STATE =
  "load it into a file with sqlite3 first.db < dump.sql, and start a new cluster with initialState: first.db";

/** UTF-8, or the UTF-16 with a byte-order mark that PowerShell writes. Anything else would be stored garbled. */
export function textOf(bytes: Buffer): string {
  const mark = bytes.subarray(0, 2).toString("hex");
  const encoding = mark === "fffe" ? "utf-16le" : mark === "feff" ? "utf-16be" : "utf-8";
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    const line = new TextDecoder(encoding).decode(bytes).split("\uFFFD")[0]?.split("\n").length;
    throw new UserError(`line ${line} of the script is not ${encoding.toUpperCase()}; save the script as UTF-8`);
  }
  if (text.includes("\0")) throw new UserError("the input holds NUL characters; give SQL as text in UTF-8");
  return text;
}

export interface Step {
  readonly sql: string;
  /** The statement of the script that it comes from. */
  readonly tokens: Statement;
}

interface Script {
  readonly steps: readonly Step[];
  readonly isDump: boolean;
  /** The steps are not the statements as they were written, one for one. */
  readonly isRearranged: boolean;
}

/** Makes a script the statements of one Execute, which is a transaction already. */
export function readScript(text: string): Script {
  const statements = splitStatements(text);
  if (isDump(statements)) return { steps: stepsOfDump(text, statements), isDump: true, isRearranged: true };
  const isWrapped = verbOf(statements[0]) === "begin" && /^(commit|end)$/.test(verbOf(statements.at(-1)));
  const steps = (isWrapped ? statements.slice(1, -1) : statements).map((tokens) => stepOf(text, tokens));
  return { steps, isDump: false, isRearranged: isWrapped };
}

export function lineAt(text: string, statement: Statement | undefined): number {
  return text.slice(0, statement?.[0]?.start ?? 0).split("\n").length;
}

const stepOf = (text: string, tokens: Statement): Step => ({ sql: sourceOf(text, tokens), tokens });
const verbOf = (statement: Statement | undefined): string => bare(statement ?? [], 0);
const wordsOf = (statement: Statement | undefined, count: number): string =>
  (statement ?? [])
    .slice(0, count)
    .map(({ text }) => text)
    .join(" ");

/** The statement is about sqlite_sequence, or another of SQLite's own tables. */
export function namesOwnTable(statement: Statement): boolean {
  return nameAt(statement, bare(statement, 2) === "if" ? 5 : 2).startsWith("sqlite_");
}

/** What the sqlite3 shell's .dump writes. It only adds, so it needs foreign keys deferred rather than off. */
function isDump(statements: readonly Statement[]): boolean {
  const opening = statements.findIndex((statement) => verbOf(statement) !== "pragma");
  const keysOff = statements.slice(0, opening).some((pragma) => wordsOf(pragma, 4) === "pragma foreign_keys = off");
  const adds = (statement: Statement): boolean =>
    !/^(drop|alter|update|delete|replace|with)$/.test(verbOf(statement)) || namesOwnTable(statement);
  return keysOff && verbOf(statements[opening]) === "begin" && statements.slice(opening + 1).every(adds);
}

function stepsOfDump(text: string, statements: readonly Statement[]): Step[] {
  if (verbOf(statements.at(-1)) !== "commit") {
    throw new UserError(
      "the dump does not end with COMMIT: it is cut short, or sqlite3 could not read all of the file",
    );
  }
  const body = statements.slice(statements.findIndex((statement) => verbOf(statement) === "begin") + 1, -1);
  // Tables go first and keys are deferred, because a child may be listed before its parent.
  const tables: Step[] = [];
  const rest: Step[] = [];
  for (const tokens of body) {
    const opening = wordsOf(tokens, 3);
    if (/^insert into sqlite_(schema|master)$/.test(opening)) {
      const line = lineAt(text, tokens);
      throw new UserError(`line ${line}: a dump's virtual table cannot be loaded here; ${AS_INITIAL_STATE}`);
    }
    if (opening === "insert into sqlite_sequence") {
      // The dump would empty that table, which also holds the service's own counters.
      const name = sourceOf(text, tokens.filter(({ kind }) => kind === "string").slice(0, 1));
      rest.push({ sql: `DELETE FROM sqlite_sequence WHERE name = ${name}`, tokens }, stepOf(text, tokens));
    } else if (!namesOwnTable(tokens) && !/^(analyze|pragma writable_schema)/.test(opening)) {
      (opening.startsWith("create table") ? tables : rest).push(stepOf(text, tokens));
    }
  }
  return [{ sql: "PRAGMA defer_foreign_keys = ON", tokens: [] }, ...tables, ...rest];
}
