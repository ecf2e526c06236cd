import { type Document, isAlias, isMap, isNode, isScalar, isSeq, LineCounter, type Node, parseDocument } from "yaml";
import type { z } from "zod";
import { messageOf, UserError } from "../base/errors.js";
import { check, type KeyPath, type Problem, problemsError } from "./problems.js";
import { readTextFile } from "./text-file.js";

const SYNTAX_FIXES: Readonly<Record<string, string>> = {
  TAB_AS_INDENT: "a tab indents this line; indent with spaces",
  MULTILINE_IMPLICIT_KEY:
    'this is not "key: value"; start a title or comment with #, and put a plain space after a colon',
  DUPLICATE_KEY: "this key is given twice; remove one",
  MULTIPLE_DOCS: "a second document starts here; remove the ---",
  BAD_DQ_ESCAPE: "a backslash in double quotes starts an escape; write / or \\\\ instead",
};

/** A YAML or JSON file of settings that remembers on which line each key stands. */
export class SettingsFile {
  readonly #lines = new LineCounter();
  readonly #document: Document;
  /** The top-level keys and their values, which a caller may change before `check`. */
  readonly data: Record<string, unknown>;

  constructor(readonly file: string) {
    // Text copied from a web page is indented with no-break spaces, which YAML would take as part of the key.
    const text = readTextFile(file).replace(/^[ \u00a0]+/gm, (indent) => " ".repeat(indent.length));
    this.#document = parseDocument(text, {
      lineCounter: this.#lines,
      prettyErrors: false,
      merge: true,
      logLevel: "error",
    });
    const [error] = [...this.#document.errors, ...this.#document.warnings];
    if (error) throw new UserError(`${this.#placeAt(error.pos[0])}: ${SYNTAX_FIXES[error.code] ?? error.message}`);
    if (!isMap(this.#document.contents)) {
      throw new UserError(`${file}:1: found no settings; write them as "key: value" lines, or as a JSON object`);
    }
    try {
      const { $schema: _forEditors, ...data } = this.#document.toJS();
      this.data = data;
    } catch (cause) {
      throw new UserError(`${file}: ${messageOf(cause)}`);
    }
  }

  /** Where the schema wants text, a value such as 007 or 1e3 is taken as it was typed. */
  check<T>(schema: z.ZodType<T>, placeOf = (path: KeyPath): string => this.placeOf(path)): T {
    for (const issue of schema.safeParse(this.data).error?.issues ?? []) {
      if (issue.code !== "invalid_type" || issue.expected !== "string") continue;
      const { node } = this.#find(issue.path);
      if (isScalar(node) && node.value !== null) setAt(this.data, issue.path, node.source);
    }
    const result = check(schema, this.data);
    if ("problems" in result) throw problemsError(result.problems, placeOf);
    return result.value;
  }

  error(...problems: Problem[]): UserError {
    return problemsError(problems, (path) => this.placeOf(path));
  }

  /** file:line of the key, or of its nearest parent if it is missing. */
  placeOf(path: KeyPath): string {
    return this.#placeAt(this.#find(path).offset);
  }

  /** The characters that were typed for a number or other single value. */
  sourceOf(path: KeyPath): string | undefined {
    const { node } = this.#find(path);
    return isScalar(node) ? node.source : undefined;
  }

  /** The characters that were typed for the last key of the path. */
  keyOf(path: KeyPath): string | undefined {
    const { marker } = this.#find(path);
    return isScalar(marker) ? marker.source : undefined;
  }

  #placeAt(offset: number): string {
    return `${this.file}:${this.#lines.linePos(offset).line}`;
  }

  #find(path: KeyPath): { node: unknown; marker: unknown; offset: number } {
    let marker: unknown;
    let node: unknown = this.#document.contents;
    let offset = this.#document.contents?.range?.[0] ?? 0;
    for (const key of path) {
      const pair = isMap(node) ? node.items.find((item) => String(item.key) === String(key)) : undefined;
      node = isSeq(node) ? node.items[Number(key)] : pair?.value;
      marker = pair?.key ?? node;
      if (isNode(marker)) offset = (marker as Node).range?.[0] ?? offset;
      if (isAlias(node)) node = node.resolve(this.#document);
    }
    return { node, marker, offset };
  }
}

/** Sets a nested value, and makes the objects on the way where there are none. */
export function setAt(data: object, path: KeyPath, value: unknown): void {
  const [key, ...rest] = path;
  if (key === undefined) return;
  const parent = data as Record<PropertyKey, unknown>;
  if (rest.length === 0) {
    parent[key] = value;
    return;
  }
  parent[key] ??= {};
  if (typeof parent[key] === "object") setAt(parent[key] as object, rest, value);
}
