import type Database from "better-sqlite3";
import { databaseOver } from "../../state/connections/guarded-database.js";
import { type Request, type Setting, type StatementState, travellingValues } from "./questions.js";

/** The line from a process that runs handlers aside to the writer. */
export interface Line {
  readonly building: boolean;
  /** The calling code may ask. What it does at other times must not depend on the database. */
  readonly isOpen: boolean;
  /** Names the run in progress. */
  readonly run: object | undefined;
  /** The number of the last question. */
  readonly asked: number;
  /** Waits for the run's turn, and gives or throws what the database does. */
  ask(request: Request): unknown;
}

let statements = 0;

/** A `db` that has the writer carry out every call. */
export function forwardedDatabase(line: Line): Database.Database {
  let defaults: Setting[] = [["safeIntegers", false]];
  return databaseOver({
    get building() {
      return line.building;
    },
    get inServiceTransaction() {
      return line.isOpen && (line.ask({ type: "inTransaction" }) as boolean);
    },
    statement(plan, source, database) {
      const statement = new ForwardedStatement(line, source, database, defaults);
      if (plan.control === undefined) statement.compile();
      return statement;
    },
    // The writer has called `services` too, and so has the functions.
    configure(method, parameters) {
      if (method === "defaultSafeIntegers") defaults = [["safeIntegers", ...parameters]];
    },
  });
}

class ForwardedStatement {
  readonly #line: Line;
  #state: StatementState;

  constructor(
    line: Line,
    readonly source: string,
    readonly database: object,
    settings: readonly Setting[],
  ) {
    this.#line = line;
    this.#state = { id: ++statements, source, settings };
  }

  get reader(): boolean {
    return this.#line.ask({ type: "reader", statement: this.#state }) as boolean;
  }

  get readonly(): boolean {
    return this.#line.ask({ type: "readonly", statement: this.#state }) as boolean;
  }

  get busy(): boolean {
    return this.#line.isOpen && (this.#line.ask({ type: "busy", statement: this.#state }) as boolean);
  }

  compile(): void {
    if (this.#line.isOpen) this.#line.ask({ type: "prepare", statement: this.#state });
  }

  /** Other requests move the rowid all the time, so it is asked for only if the handler looks at it. */
  run(...parameters: unknown[]): Database.RunResult {
    const line = this.#line;
    const { changes, lastInsertRowid } = this.#execute("run", parameters) as Database.RunResult;
    const { run, asked } = line;
    const fix = (value: unknown): unknown => {
      Reflect.defineProperty(result, "lastInsertRowid", { value, writable: true });
      return value;
    };
    const get = (): unknown =>
      fix(line.run === run && line.isOpen ? line.ask({ type: "rowid", of: asked }) : lastInsertRowid);
    const result = { changes, lastInsertRowid };
    return Object.defineProperty(result, "lastInsertRowid", { get, set: fix });
  }

  get(...parameters: unknown[]): unknown {
    return this.#execute("get", parameters);
  }

  all(...parameters: unknown[]): unknown[] {
    return this.#execute("all", parameters) as unknown[];
  }

  iterate(...parameters: unknown[]): object {
    const line = this.#line;
    this.#execute("iterate", parameters);
    const { run, asked } = line;
    return {
      statement: this,
      [Symbol.iterator](): object {
        return this;
      },
      // An iterator is closed with its run, and no question has the number 0.
      next: () => line.ask({ type: "next", of: line.run === run ? asked : 0 }),
      return() {
        if (line.run === run && line.isOpen) line.ask({ type: "return", of: asked });
        return { done: true, value: undefined };
      },
    };
  }

  columns(): unknown {
    return this.#line.ask({ type: "columns", statement: this.#state });
  }

  bind(...parameters: unknown[]): this {
    return this.#set(["bind", ...travellingValues(parameters)]);
  }

  pluck(...toggle: unknown[]): this {
    return this.#toggle("pluck", toggle);
  }

  expand(...toggle: unknown[]): this {
    return this.#toggle("expand", toggle);
  }

  raw(...toggle: unknown[]): this {
    return this.#toggle("raw", toggle);
  }

  safeIntegers(...toggle: unknown[]): this {
    return this.#toggle("safeIntegers", toggle);
  }

  #execute(type: "run" | "get" | "all" | "iterate", parameters: unknown[]): unknown {
    const values = travellingValues(parameters);
    return this.#line.ask({ type, statement: this.#state, values });
  }

  #toggle(name: Setting[0], toggle: unknown[]): this {
    return this.#set(toggle.length === 0 ? [name, true] : [name, typeof toggle[0] === "boolean" ? toggle[0] : null]);
  }

  #set(setting: Setting): this {
    if (this.#line.isOpen) this.#line.ask({ type: "set", statement: this.#state, setting });
    // An earlier setting that is the same no longer counts, so the list stays short.
    const earlier = this.#state.settings.filter(([name, value]) => name !== setting[0] || value !== setting[1]);
    this.#state = { ...this.#state, settings: [...earlier, setting] };
    return this;
  }
}
