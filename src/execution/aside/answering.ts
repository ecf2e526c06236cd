import { createHash } from "node:crypto";
import { deserialize, serialize } from "node:v8";
import type Database from "better-sqlite3";
import { LIMITS } from "../../base/limits.js";
import type { WriteConnection } from "../../state/connections/write-connection.js";
import type { Run } from "../../state/run.js";
import type { SqliteAdapter } from "../adapters/sqlite-adapter.js";
import {
  type Answer,
  packThrown,
  type Question,
  type Request,
  type Setting,
  type StatementState,
} from "./questions.js";

type Statement = Database.Statement<unknown[]>;

interface Answered {
  readonly answer: Buffer;
  /** The part of the answer that the handler is sure to have seen. */
  readonly seen: Buffer;
}

const KEPT_STATEMENTS = 500;

/** Carries out the questions of a run that is aside, for one turn, on the same guarded `db` as any handler's. */
export class Answering {
  readonly #statements = new Map<number, Statement>();
  readonly #iterators = new Map<number, Iterator<unknown>>();
  readonly #rowids: unknown[] = [];

  /** `isFit` says whether SQL would do the same for a handler in another process. */
  constructor(
    private readonly connection: WriteConnection,
    private readonly db: Database.Database,
    private readonly adapter: SqliteAdapter,
    readonly run: Run,
    private readonly isFit: (sql: string) => boolean,
  ) {}

  /** Call as the run's own code. Undefined if the run has ended, or if it cannot go on aside. */
  answer(encoded: Buffer): Answered | undefined {
    const { connection, run } = this;
    const { number, request, building, random } = deserialize(encoded) as Question;
    const runsSql = "values" in request;
    if (runsSql && !this.isFit(request.statement.source)) return undefined;
    run.random.position = random;
    connection.building = building;
    let result: Omit<Answer, "random">;
    try {
      result = { value: this.#carryOut(request, number) };
    } catch (thrown) {
      result = { error: packThrown(thrown) };
      if (result.error === undefined) return undefined;
    } finally {
      connection.building = false;
    }
    if (!run.isLive) return undefined;
    const answer: Answer = { ...result, random: run.random.position };
    const bytes = serialize(answer);
    if (request.type !== "run" || result.error !== undefined) return { answer: bytes, seen: bytes };
    return { answer: bytes, seen: serialize([(result.value as Database.RunResult).changes, answer.random]) };
  }

  #carryOut(request: Request, number: number): unknown {
    switch (request.type) {
      case "prepare":
        return void this.#statementOf(request.statement);
      case "set":
        return apply(this.#statementOf(request.statement), request.setting);
      case "reader":
      case "readonly":
      case "busy":
        return this.#statementOf(request.statement)[request.type];
      case "columns":
        return this.#statementOf(request.statement).columns();
      case "get":
      case "all":
        return this.#statementOf(request.statement)[request.type](...request.values);
      case "run": {
        const result = this.#statementOf(request.statement).run(...request.values);
        this.#rowids[number] = result.lastInsertRowid;
        return result;
      }
      case "rowid":
        return this.#rowids[request.of];
      case "iterate":
        return void this.#iterators.set(number, this.#statementOf(request.statement).iterate(...request.values));
      case "next":
      case "return": {
        const step = this.#iterators.get(request.of)?.[request.type]?.() ?? { value: undefined, done: true };
        if (step.done) this.#iterators.delete(request.of);
        return step;
      }
      case "extension":
        return this.adapter.applyExtension(this.run, request.name, request.checked);
      case "inTransaction":
        return this.db.inTransaction;
      case "built":
        return this.connection.closeIterators();
    }
  }

  #statementOf({ id, source, settings }: StatementState): Statement {
    let statement = this.#statements.get(id);
    if (statement !== undefined) return statement;
    if (this.#statements.size >= KEPT_STATEMENTS) {
      for (const [kept, { busy }] of this.#statements) if (!busy) this.#statements.delete(kept);
    }
    statement = this.db.prepare(source);
    for (const setting of settings) apply(statement, setting);
    this.#statements.set(id, statement);
    return statement;
  }
}

function apply(statement: Statement, [name, ...parameters]: Setting): void {
  Reflect.apply(statement[name], statement, parameters);
}

/** What a step costs to keep, beyond its question. */
const STEP_BYTES = 256;

const digestOf = (seen: Buffer): string => createHash("sha256").update(seen).digest("base64");

/**
 * What a run has asked of the database, and been told. Its time and seed are fixed, so if it would be told the same
 * again, it is exactly where a fresh run would be.
 */
export class Transcript {
  bytes = 0;
  #steps: { readonly question: Buffer; readonly digest: string }[] = [];

  /** False once it has passed its bound. */
  get isWhole(): boolean {
    return this.bytes <= LIMITS.transcriptBytes;
  }

  add(question: Buffer, seen: Buffer): void {
    if (!this.isWhole) return;
    this.bytes += STEP_BYTES + question.length;
    if (this.isWhole) this.#steps.push({ question: Buffer.from(question), digest: digestOf(seen) });
    else this.#steps = [];
  }

  /** Does it all again on the state as it is now, up to the first answer that differs. True if none does. */
  replay(answering: Answering): boolean {
    const isSame = (question: Buffer, digest: string): boolean => {
      const answered = answering.answer(question);
      return answered !== undefined && digestOf(answered.seen) === digest;
    };
    return this.isWhole && this.#steps.every(({ question, digest }) => isSame(question, digest));
  }
}
