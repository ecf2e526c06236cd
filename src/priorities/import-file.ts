import { parse } from "csv-parse/sync";
import { stringify } from "csv-stringify/sync";
import { UserError } from "../base/errors.js";
import { LIMITS } from "../base/limits.js";
import { errorListing } from "../config/problems.js";
import { readTextFile } from "../config/text-file.js";

type Listing = [client: string, priority: number];

interface Row {
  readonly line: number;
  readonly cells: readonly string[];
}

/** Where the two columns are, and how many columns a row may fill. */
interface Layout {
  readonly client: number;
  readonly priority: number;
  readonly width: number;
}

const DELIMITERS = [",", ";", "\t", "|"];
const LENIENT = { trim: true, relax_quotes: true, relax_column_count: true };
const MAX_TITLE_LINES = 50;
const CLIENT_HEADER = /^(eropsar[-_ ])?client([-_ ]?id)?$/i;
const PRIORITY_HEADER = /^priority$/i;
const PRIORITY = /^0?([1-9])([.,]0{1,2})?$/;
/** What a spreadsheet leaves of a long number. */
const ROUNDED = /^\d([.,]\d+)?E\+\d+$/;
/** A formula to a spreadsheet, or an id that reading would otherwise change. */
const NEEDS_APOSTROPHE = /^[=+\-@'\s]|\s$|\p{Cc}/u;

/** Reads a table of clients and priorities, or throws and names each line that is wrong. */
export function readPriorityFile(file: string): Listing[] {
  const { rows, layout } = tableOf(readTextFile(file), file);
  const found = new Map<string, { line: number; priority: number }>();
  const problems: string[] = [];
  for (const row of rows) {
    const read = readRow(row.cells, layout);
    if (typeof read === "string") {
      problems.push(`${file}:${row.line}: ${read}`);
      continue;
    }
    const [client, priority] = read;
    const earlier = found.get(client) ?? { line: row.line, priority };
    found.set(client, earlier);
    if (earlier.priority === priority) continue;
    const clash = `has priority ${priority} here and ${earlier.priority} on line ${earlier.line}`;
    problems.push(`${file}:${row.line}: client ${JSON.stringify(client)} ${clash}; keep one`);
  }
  if (problems.length > 0) throw errorListing(problems);
  return [...found].map(([client, { priority }]) => [client, priority]);
}

/** CSV in which a spreadsheet finds no formula, and which `readPriorityFile` reads back unchanged. */
export function formatPriorityFile(rows: Iterable<readonly [client: string, priority: number]>): string {
  const records = [...rows].map(([client, priority]) => [needsApostrophe(client) ? `'${client}` : client, priority]);
  // Without a BOM, spreadsheets take anything beyond ASCII for the local code page.
  const bom = records.some(([client]) => /[^\0-\x7f]/.test(String(client)));
  return stringify([["client", "priority"], ...records], { bom, quoted_match: /[;|\s]/ });
}

function needsApostrophe(client: string): boolean {
  return NEEDS_APOSTROPHE.test(client) || ROUNDED.test(client);
}

function tableOf(text: string, file: string): { rows: readonly Row[]; layout: Layout } {
  const lines = text.split("\n");
  const headless: Layout = { client: 0, priority: 1, width: 2 };
  const first = lines.findIndex((line) => /[^\s,;|"]/.test(line) && !/^"?sep=/i.test(line));
  // A title is free text that need not be CSV, so each line is tried by itself.
  for (const [at, line] of lines.slice(0, MAX_TITLE_LINES).entries()) {
    for (const delimiter of DELIMITERS) {
      const header = cellsOf(line, delimiter);
      const layout = layoutOf(header);
      if (layout === undefined) continue;
      const stray = lines.slice(0, at).findIndex((above) => Array.isArray(readRow(cellsOf(above, delimiter), layout)));
      if (stray >= 0) throw new UserError(`${file}:${stray + 1}: this row stands above the header; move it below`);
      return { rows: rowsOf(lines, at, delimiter, file).filter(({ cells }) => `${cells}` !== `${header}`), layout };
    }
  }
  const delimiter = DELIMITERS.find((tried) => Array.isArray(readRow(cellsOf(lines[first] ?? "", tried), headless)));
  if (delimiter !== undefined) return { rows: rowsOf(lines, first, delimiter, file), layout: headless };
  throw new UserError(`${file}:${first + 1 || 1}: found no header; put the line "client,priority" above the rows`);
}

function cellsOf(line: string, delimiter: string): string[] {
  try {
    return parse(line, { ...LENIENT, delimiter })[0] ?? [];
  } catch {
    return [];
  }
}

/** The rows that are not empty, from `lines[start]` on. */
function rowsOf(lines: readonly string[], start: number, delimiter: string, file: string): Row[] {
  const rows: Row[] = [];
  let line = start + 1;
  try {
    parse(lines.slice(start).join("\n"), {
      ...LENIENT,
      delimiter,
      on_record(cells: string[], read) {
        if (cells.some((cell) => cell.trim() !== "")) rows.push({ line, cells });
        line = start + read.lines + 1;
        return null;
      },
    });
  } catch {
    throw new UserError(`${file}:${line}: a quotation mark is not closed, or text follows it; close or double it`);
  }
  return rows;
}

function layoutOf(cells: readonly string[]): Layout | undefined {
  const columnsLike = (name: RegExp): number[] => cells.flatMap((cell, index) => (name.test(cell.trim()) ? index : []));
  const [client, ...moreClients] = columnsLike(CLIENT_HEADER);
  const [priority, ...morePriorities] = columnsLike(PRIORITY_HEADER);
  if (client === undefined || priority === undefined || moreClients.length + morePriorities.length > 0)
    return undefined;
  return { client, priority, width: cells.findLastIndex((cell) => cell.trim() !== "") + 1 };
}

/** The row, or what is wrong with it. */
function readRow(cells: readonly string[], layout: Layout): Listing | string {
  if (cells.slice(layout.width).some((cell) => cell.trim() !== "")) {
    return "the row has more columns than the header; put a value that contains the separator in double quotes";
  }
  const cell = cells[layout.client] ?? "";
  const client = clientIn(cell);
  const typed = (cells[layout.priority] ?? "").trim();
  const digit = PRIORITY.exec(typed)?.[1];
  if (client === "") return "the client is missing; add it or remove the row";
  if (Buffer.byteLength(client) > LIMITS.idBytes) return `the client id is over ${LIMITS.idBytes} bytes; shorten it`;
  if (/\p{Cc}/u.test(client) && !cell.startsWith("'")) {
    return "the client id holds a line break, tab or control character; remove it, or look for a stray quotation mark";
  }
  if (ROUNDED.test(cell.trim())) {
    return `client ${client} looks like a number that a spreadsheet rounded; format the column as text and retype it`;
  }
  if (digit !== undefined) return [client, Number(digit)];
  const what = typed === "" ? "no priority" : `priority ${JSON.stringify(typed)}`;
  return `client ${JSON.stringify(client)} has ${what}; use a whole number from 1 (highest) to 9`;
}

/** Undoes the two ways of telling a spreadsheet that a cell is text: '007 and ="007". */
function clientIn(cell: string): string {
  const rest = cell.slice(1);
  if (cell.startsWith("'") && (needsApostrophe(rest) || /^\d+$/.test(rest))) return rest;
  return cell.trim().replace(/^="([^"]*)"$/, "$1");
}
