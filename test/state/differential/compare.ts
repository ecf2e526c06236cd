import assert from "node:assert/strict";
import { join } from "node:path";
import Database from "better-sqlite3";
import { checkStateFile } from "../../../dist/state/state-view.js";
import { migrateCall } from "../../../dist/state/system-methods.js";
import { Bench, LAB } from "../../support/executor-bench.js";
import { Generator, HUGE_ROWID } from "./generate.js";

const ROUNDS = 60;
const WRONG_TYPE = "a value of the wrong type";
const CLOCK_REFUSAL = "non-deterministic use of";

function defineFunctions(db) {
  db.function("fold", { deterministic: true }, (text) => (text === null ? null : String(text).toLowerCase()));
  db.function("regexp", { deterministic: true }, (pattern, text) => Number(new RegExp(pattern).test(text)));
  return db;
}

/** What both sides run as a request. */
function answers(db, statements) {
  const answer = (sql) => {
    try {
      const statement = db.prepare(sql);
      if (statement.reader) return statement.raw().safeIntegers().all();
      const { changes } = statement.run();
      return /^(INSERT|UPDATE|DELETE)/.test(sql) ? changes : "done";
    } catch (error) {
      // Inside a transaction SQLite may or may not keep the rows before one of the wrong type, so the request gives up.
      if (/DATATYPE|MISMATCH/.test(error.code)) throw new Error(WRONG_TYPE);
      return { error: error.message };
    }
  };
  const typed = (_, value) => (typeof value === "bigint" ? `integer ${value}` : value);
  return JSON.stringify(statements.map(answer), typed);
}

function labModule(tamper) {
  return {
    proto: LAB.replace(".mjs", ".proto"),
    services({ db }) {
      defineFunctions(db);
      return { "lab.Lab": { Run: ({ request }) => ({ json: answers(db, tamper(JSON.parse(request.script))) }) } };
    },
  };
}

/** Queries that read all that `plain` holds. */
function inventory(plain) {
  const tables = plain.prepare("SELECT name, type, wr FROM pragma_table_list WHERE type IN ('table', 'virtual')").all();
  const read = ({ name, type, wr }) => {
    if (type === "virtual" && name.startsWith("f"))
      return `SELECT rowid FROM ${name} WHERE ${name} MATCH 'tea' ORDER BY 1`;
    return `SELECT ${wr ? "id" : "rowid"}, * FROM ${name} ORDER BY 1`;
  };
  return [
    "SELECT name, trim(sql) FROM sqlite_schema WHERE tbl_name REGEXP '^[tfrv][0-9]' ORDER BY name",
    ...tables.filter(({ name }) => /^([tfr]\d|sqlite_sequence)/.test(name)).map(read),
  ];
}

/** The documented difference: a statement never undoes more than itself. */
const asAbort = (sql) => sql.replace(/(OR |CONFLICT |RAISE\()ROLLBACK/g, "$1ABORT");

/** Runs one seed's SQL on plain better-sqlite3, once and in order, and on a real execution that is jostled. */
export class Comparison {
  /** How often each kind of thing happened, so that a test can tell that the generator still reaches it. */
  seen = new Map();
  #plain = defineFunctions(new Database(":memory:"));
  #bench;
  #migrations = 0;
  #files = 0;
  #transcript = [];

  /** `tamper` changes the statements on our side only, to prove that a difference is noticed. */
  constructor(seed, folder, tamper = (statements) => statements) {
    this.seed = seed;
    this.folder = folder;
    this.source = labModule(tamper);
    this.generator = new Generator(seed, this.#plain);
    this.random = this.generator.random;
  }

  async run() {
    await this.#open(this.#newFile());
    try {
      for (let round = 0; round < 5; round++) await this.#migrate([this.generator.definition()]);
      for (let round = 0; round < ROUNDS; round++) {
        const roll = this.random.next();
        if (roll < 0.12) await this.#migrate(this.generator.migration());
        else if (roll < 0.15) await this.#restart();
        else await this.#requests();
      }
      await this.#restore();
    } catch (error) {
      error.message = `seed ${this.seed}, after\n${this.#transcript.slice(-12).join("\n")}\n${error.message}`;
      throw error;
    } finally {
      await this.#bench.execution.close();
      this.#plain.close();
    }
  }

  #saw = (what) => this.seen.set(what, (this.seen.get(what) ?? 0) + 1);
  #newFile = () => join(this.folder, `${this.seed}-${this.#files++}.db`);
  #call = (statements) => this.#bench.script(JSON.stringify(statements));

  async #open(stateFile) {
    this.#bench = await Bench.open({ stateFile, source: this.source });
  }

  /** They first run in another order, among others that are then taken back. */
  async #requests() {
    const bench = this.#bench;
    const some = (least) => Array.from({ length: this.random.integer(least, 3) }, () => this.generator.request());
    const requests = some(1);
    const from = bench.history.length + 1;
    const jobs = requests.map((statements) => bench.job(this.#call(statements)));
    const decoys = some(0).map((statements) => bench.job(this.#call(statements)));
    const early = this.random.shuffled([...jobs, ...decoys]);
    bench.rewrite(from, early);
    await bench.outcome(bench.history.length);
    const kept = early.findIndex((job, index) => job !== jobs[index]);
    if (kept >= 0) bench.rewrite(from + kept, jobs.slice(kept));
    for (const [index, statements] of requests.entries()) this.#judge(statements, await bench.outcome(from + index));
    if (this.random.chance(0.3)) await this.#compareAll();
    else bench.execution.send([{ type: "stable", position: bench.history.length }]);
  }

  #judge(statements, outcome) {
    this.#transcript.push(statements.join("; "));
    if (this.#isDocumentedRefusal(statements, outcome.details)) return;
    const plain = this.#plain.exec("BEGIN");
    let expected = [];
    const failure = this.#commit(() => {
      expected = JSON.parse(answers(plain, statements.map(asAbort)));
    });
    if (failure === WRONG_TYPE) return assert.equal(outcome.details, WRONG_TYPE);
    assert.equal(outcome.details, failure && `the request's writes cannot be committed: ${failure}`);
    if (failure) return this.#saw("a deferred violation");
    for (const [index, sql] of statements.entries()) {
      const [ours, theirs] = [outcome.value[index], expected[index]];
      // The wording differs, and so may which of two faults of a row is named, or makes OR IGNORE skip it.
      const storedNothing = ours.error !== undefined || ours === 0 || ours.length === 0;
      if (theirs.error?.includes(CLOCK_REFUSAL)) assert.ok(storedNothing, `${sql} is not refused`);
      else assert.deepEqual({ sql, answer: ours }, { sql, answer: theirs });
      this.#saw(
        theirs.error?.match(/^non-deterministic|^\w+ (KEY )?constraint/)?.[0] ?? (theirs.error ? "error" : kindOf(sql)),
      );
    }
  }

  #isDocumentedRefusal(statements, details) {
    const cause = /the rowids of/.test(details)
      ? HUGE_ROWID
      : /would delete or change rows/.test(details) && "DROP TABLE";
    if (!cause) return false;
    // A rebuild may make a rowid of a number that was stored long before.
    assert.ok((details.includes("rebuilt") ? this.#transcript : statements).join().includes(cause), details);
    this.#saw(`a refusal of ${cause}`);
    return true;
  }

  /** Ends the plain side's transaction. The message of the failure, or "". */
  #commit(work = () => {}) {
    try {
      work();
      this.#plain.exec("COMMIT");
      return "";
    } catch (error) {
      this.#plain.exec("ROLLBACK");
      return error.message;
    }
  }

  async #migrate(statements) {
    const [bench, plain] = [this.#bench, this.#plain];
    this.#transcript.push(`migration: ${statements.join("; ")}`);
    const call = migrateCall({ index: this.#migrations, sql: statements.join(";--> statement-breakpoint\n") });
    if (this.random.chance(0.3)) {
      await bench.run(call);
      bench.rewrite(bench.history.length, []);
      await this.#requests();
    }
    const { code, details } = await bench.settle(call);
    if (code === 0) this.#migrations++;
    if (this.#isDocumentedRefusal(statements, details)) return;
    const keysOff = statements[0].startsWith("PRAGMA");
    plain.exec(`PRAGMA foreign_keys = ${!keysOff}; BEGIN`);
    const failure = this.#commit(() => {
      plain.exec(statements.map(asAbort).join(";"));
      if (keysOff && plain.pragma("foreign_key_check").length > 0) throw new Error("FOREIGN KEY constraint failed");
    });
    plain.pragma("foreign_keys = ON");
    if (failure === "") assert.equal(details, "");
    else
      assert.ok(details.includes(failure.includes(CLOCK_REFUSAL) ? "failed" : failure), `${failure}, not ${details}`);
    if (failure === "" && keysOff) this.#saw("a rebuild");
    await this.#compareAll();
  }

  async #compareAll() {
    const queries = inventory(this.#plain);
    this.#judge(queries, await this.#bench.settle(this.#call(queries)));
    this.#transcript.pop();
  }

  async #restart() {
    await this.#bench.commit();
    await this.#bench.run(this.#call(this.generator.request()));
    await this.#bench.execution.close();
    await this.#open(this.#bench.stateFile);
    this.#saw("a restart");
    await this.#compareAll();
  }

  async #restore() {
    const digest = await this.#bench.digest();
    const backup = this.#newFile();
    await this.#bench.execution.snapshot(backup);
    await checkStateFile(backup);
    await this.#bench.execution.close();

    const copy = defineFunctions(new Database(backup, { readonly: true }));
    for (const table of copy.prepare("SELECT name FROM sqlite_schema WHERE name GLOB 't[0-9]'").pluck().all()) {
      const verdict = (db) => answers(db, [`PRAGMA integrity_check(${table})`]);
      assert.equal(verdict(copy), verdict(this.#plain));
    }
    copy.close();

    await this.#open(backup);
    assert.equal(await this.#bench.digest(), digest);
    for (let round = 0; round < 3; round++) await this.#requests();
    await this.#compareAll();
  }
}

function kindOf(sql) {
  return /fts\d|rtree|MATCH|TRIGGER|INDEX|ALTER|^\w+/.exec(sql.replace(/^CREATE /, " "))?.[0] ?? "CREATE";
}
