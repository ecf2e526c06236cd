import { buffer as readAll } from "node:stream/consumers";
import type { Command } from "commander";
import { UserError } from "../../base/errors.js";
import { LIMITS } from "../../base/limits.js";
import { adminOf } from "../../replica/admin/client.js";
import { AS_INITIAL_STATE, lineAt, namesOwnTable, readScript, type Step, textOf } from "../../sql/script.js";
import { type SqlResult, type SqlValue, sqlMethods } from "../../sql/statements.js";
import { bare, type Token } from "../../state/guards/sql-tokens.js";
import { addCommand, type Flags, formatTable, print, wholeNumber } from "../command.js";

interface SqlOptions extends Flags {
  readonly client: string;
  readonly timeoutMs: number;
}

/** The admin service answers this long before the call's deadline. */
const ADMIN_MARGIN_MS = 1000;

export function register(program: Command): void {
  addCommand(
    program,
    "sql",
    "run SQL on the replicated database",
    'eropsar sql "SELECT name, stock FROM product WHERE id = ?" 7 --config shop.yaml',
    "eropsar sql - --client reports < script.sql",
    "sqlite3 old.db .dump | eropsar sql -",
  )
    .argument("<sql>", "one statement, or several that form one transaction; - reads standard input")
    .argument("[parameters...]", "one for each ?: a number, null, 'text' in single quotes, or any other text")
    .withConfig()
    .option("--client <id>", "run with this client's priority", "")
    .option("--timeout-ms <ms>", "give up after this long", wholeNumber(1, 590_000), 30_000)
    .withJson()
    .action(run);
}

async function run(given: string, words: string[], options: SqlOptions, command: Command): Promise<void> {
  const text = given === "-" ? textOf(await readAll(process.stdin)) : given;
  const { steps, isDump, isRearranged } = readScript(text);
  if (steps.length === 0) command.error("error: there is no statement");
  const parameters = words.map(parameterOf);
  const wanted = steps.flatMap(({ tokens }) => tokens.filter(isPlaceholder)).length;
  if (wanted !== words.length) command.error(`error: the SQL takes ${wanted} parameters, not ${words.length}`);
  const statements = steps.map(({ sql, tokens }) => ({
    sql,
    parameters: parameters.splice(0, tokens.filter(isPlaceholder).length),
  }));

  const execute = steps.length > 1 || !steps.every(({ tokens }) => onlyReads(tokens));
  const method = execute ? sqlMethods().Execute : sqlMethods().Query;
  const message = method.requestSerialize(execute ? { statements } : statements[0]);
  if (isDump && message.length > LIMITS.requestBytes) {
    throw new UserError(`the dump is over the ${LIMITS.requestBytes} bytes of one call; ${AS_INITIAL_STATE}`);
  }
  const admin = adminOf(options);
  const [coordinator] = await admin.ready();
  const timeoutMs = options.timeoutMs + Math.min(options.timeoutMs, ADMIN_MARGIN_MS);
  const answer = await admin
    .call(coordinator, "RunSql", { execute, client: options.client, message }, timeoutMs)
    .catch((error: Error) => {
      // The group numbers the statements as they were sent.
      const line = (_: string, number: string): string => `line ${lineAt(text, steps[Number(number) - 1]?.tokens)}:`;
      throw isRearranged ? new UserError(error.message.replace(/statement (\d+):/, line)) : error;
    });
  const reply = method.responseDeserialize(answer.message);
  const each = execute ? (reply as { results: SqlResult[] }).results : [reply as SqlResult];
  const results = isDump ? [summary(steps, each)] : each;
  print(options, { results: results.map(asJson) }, () => results.map(asText).join("\n"));
}

/** A dump has a statement for every row. */
function summary(steps: readonly Step[], results: readonly SqlResult[]): SqlResult {
  const loaded = results.filter((_, at) => !namesOwnTable(steps[at]?.tokens ?? []));
  return { columns: [], rows: [], changes: loaded.reduce((rows, { changes }) => rows + Number(changes), 0) };
}

function isPlaceholder({ kind, text }: Token): boolean {
  return kind === "symbol" && text === "?";
}

function onlyReads(tokens: readonly Token[]): boolean {
  const words = tokens.map((_, at) => bare(tokens, at));
  if (words[0] !== "with") return ["select", "values", "explain", "pragma"].includes(words[0] ?? "");
  return !words.some((word) => word === "into" || word === "update" || word === "delete");
}

/** Only what is written as SQLite would write a number is one, so 007 and 1.50 stay text. */
function parameterOf(word: string): SqlValue {
  if (word === "null") return {};
  if (/^(0|-?[1-9]\d*)$/.test(word))
    return BigInt.asIntN(64, BigInt(word)) === BigInt(word) ? { integer: word } : { text: word };
  if (Number.isFinite(Number(word)) && String(Number(word)) === word) return { real: Number(word) };
  return { text: /^'.*'$/s.test(word) ? word.slice(1, -1) : word };
}

function asJson({ columns, rows, changes }: SqlResult): object {
  const plain = ({ integer, real, text, blob }: SqlValue): unknown => {
    if (integer !== undefined) return Number.isSafeInteger(Number(integer)) ? Number(integer) : integer;
    return blob === undefined ? (real ?? text ?? null) : { base64: blob.toString("base64") };
  };
  return { columns, rows: rows.map(({ values }) => values.map(plain)), changes: Number(changes) };
}

function asText({ columns, rows, changes }: SqlResult): string {
  if (columns.length === 0) return `${changes} ${Number(changes) === 1 ? "row" : "rows"} changed`;
  const cell = ({ integer, real, text, blob }: SqlValue): string | number =>
    integer ?? real ?? text ?? (blob === undefined ? "NULL" : `x'${blob.toString("hex")}'`);
  return formatTable([columns, ...rows.map(({ values }) => values.map(cell))]);
}
