export interface Token {
  readonly kind: "word" | "quoted" | "string" | "symbol";
  /** In lower case and without quotes. */
  readonly text: string;
  readonly start: number;
  readonly end: number;
}

// SQLite's own rules: a comment may be unclosed, U+FEFF before a token is space, and other non-ASCII is a letter.
const TOKEN =
  /([ \t\n\v\f\r\uFEFF]+|--[^\n]*|\/\*[\s\S]*?(?:\*\/|$))|([\w\u0080-\uFFFF][\w$\u0080-\uFFFF]*)|('[^']*(?:''[^']*)*')|("[^"]*(?:""[^"]*)*"|`[^`]*(?:``[^`]*)*`|\[[^\]]*\])|[:@$#][\w$\u0080-\uFFFF]+|[\s\S]/g;

export function tokenize(sql: string): Token[] {
  const tokens: Token[] = [];
  for (const match of sql.matchAll(TOKEN)) {
    const [whole, space, word, string, quoted] = match;
    if (space !== undefined) continue;
    const kind = word ? "word" : string ? "string" : quoted ? "quoted" : "symbol";
    const text = (string || quoted ? unquoted(whole) : whole).toLowerCase();
    tokens.push({ kind, text, start: match.index, end: match.index + whole.length });
  }
  return tokens;
}

function unquoted(literal: string): string {
  const quote = literal.charAt(0);
  return quote === "[" ? literal.slice(1, -1) : literal.slice(1, -1).replaceAll(quote + quote, quote);
}

export function quoted(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

/** The name at `index`, or the one after it if it only names the schema. */
export function nameAt(tokens: readonly Token[], index: number): string {
  return tokens[bare(tokens, index + 1) === "." ? index + 2 : index]?.text ?? "";
}

/** The items of the list whose parenthesis opens at `open`, and the index after the one that closes it. */
export function listAt(tokens: readonly Token[], open: number): { items: Token[][]; end: number } {
  const items: Token[][] = [];
  let [from, depth] = [open + 1, 0];
  for (let at = from; at < tokens.length; at++) {
    const symbol = bare(tokens, at);
    if (depth === 0 && (symbol === "," || symbol === ")")) {
      if (at > from) items.push(tokens.slice(from, at));
      from = at + 1;
      if (symbol === ")") break;
    } else if (symbol === "(" || symbol === ")") {
      depth += symbol === "(" ? 1 : -1;
    }
  }
  return { items, end: from };
}

/** The text that the tokens were cut from. */
export function sourceOf(sql: string, tokens: readonly Token[]): string {
  return sql.slice(tokens[0]?.start ?? 0, tokens.at(-1)?.end ?? 0);
}

/** The keyword or symbol at `index`; empty for a quoted name, a string, or past either end. */
export function bare(tokens: readonly Token[], index: number): string {
  const token = tokens[index];
  return token?.kind === "word" || token?.kind === "symbol" ? token.text : "";
}

/** Where the statement proper starts, after EXPLAIN or EXPLAIN QUERY PLAN. */
export function verbIndex(tokens: readonly Token[]): number {
  if (bare(tokens, 0) !== "explain") return 0;
  return bare(tokens, 1) === "query" ? 3 : 1;
}

/** The tokens of each statement, without the semicolon that ends it. */
export function splitStatements(sql: string): Token[][] {
  const statements: Token[][] = [];
  let current: Token[] = [];
  for (const token of tokenize(sql)) {
    if (token.kind !== "symbol" || token.text !== ";" || isOpenTrigger(current)) {
      current.push(token);
    } else if (current.length > 0) {
      statements.push(current);
      current = [];
    }
  }
  return current.length > 0 ? [...statements, current] : statements;
}

function isOpenTrigger(tokens: readonly Token[]): boolean {
  const verb = verbIndex(tokens);
  const noun = bare(tokens, verb + 1).startsWith("temp") ? verb + 2 : verb + 1;
  if (bare(tokens, verb) !== "create" || bare(tokens, noun) !== "trigger") return false;
  return bare(tokens, tokens.length - 1) !== "end" || bare(tokens, tokens.length - 2) !== ";";
}
