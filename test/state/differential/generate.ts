import { Random } from "../../system/simulation/random.js";

const TABLES = ["t0", "t1", "t2", "t3"];
const WORDS = ["tea", "Tea", "green", "rice", "é", "it''s", "dbstat", "rollback"];
export const HUGE_ROWID = "9223372036854775807";

/**
 * Writes SQL for whatever schema `plain` has now. Every table has id, a number a, a text b and a date d, and only d
 * ever holds "now". No result depends on the clock or on random(), which the two sides rightly do not share.
 */
export class Generator {
  #names = 0;

  constructor(seed, plain) {
    this.random = new Random(seed);
    this.plain = plain;
  }

  #pick = (...choices) => this.random.pick(choices);
  #maybe = (text, probability = 0.3) => (this.random.chance(probability) ? text : "");
  #fresh = (prefix) => `${prefix}${this.#names++}`;
  #id = () => this.random.integer(1, 12);
  #text = () => `'${this.#pick(...WORDS)}${this.#maybe(` ${this.#pick(...WORDS)}`, 0.6)}'`;
  #number = () => this.#pick(this.#id(), this.#id(), this.#id(), "NULL", "2.5", "'7'", -1);
  #date = () => this.#pick(`'2024-0${this.random.integer(1, 9)}-15'`, "'2023-12-31 23:59'", "NULL", "'soon'");
  #conflict = () => this.#maybe(`OR ${this.#pick("IGNORE", "REPLACE", "FAIL", "ROLLBACK")}`);

  #existing(type, pattern) {
    const query = "SELECT name FROM sqlite_schema WHERE type = ? AND name REGEXP ? ORDER BY name";
    return this.plain.prepare(query).pluck().all(type, `^${pattern}$`);
  }

  #one = (type, pattern) => this.random.pick(this.#existing(type, pattern)) ?? "missing";
  #table = () => this.#one("table", "t\\d");

  #where() {
    const bounded = `id ${this.#pick("=", "=", "<", ">")} ${this.#id()}`;
    return this.#pick(bounded, bounded, `a = ${this.#id()}`, `b = ${this.#text()}`, "fold(b) = 'tea'", "a IS NULL");
  }

  #expression() {
    if (this.random.chance(0.04))
      return this.#pick("d < datetime('now')", "julianday() > a", "unixepoch('subsec') > 0");
    return this.#pick("a + 1", "lower(b)", "fold(b)", "date(d)", "strftime('%Y', d, '+1 day')", "a > 3", "length(b)");
  }

  #columns(table) {
    const keyed = this.random.chance(0.2);
    const parent = this.#table().replace("missing", table);
    // Plain SQLite lets a REPLACE add an orphan to a table that refers to itself with SET NULL, unless it has a trigger.
    const setNull = parent === table ? "CASCADE" : "SET NULL";
    const action = () => this.#pick("CASCADE", "CASCADE", setNull, "SET DEFAULT", "RESTRICT", "NO ACTION");
    const key = `REFERENCES ${parent} (id) ON DELETE ${action()} ON UPDATE ${action()}`;
    const columns = [
      `id INTEGER ${keyed ? "PRIMARY KEY" : this.#pick("PRIMARY KEY", "PRIMARY KEY AUTOINCREMENT", "UNIQUE")}`,
      `a INTEGER ${this.#maybe("DEFAULT 1")} ${this.#maybe(`${key} ${this.#maybe("DEFERRABLE INITIALLY DEFERRED")}`, 0.5)}`,
      `b TEXT ${this.#maybe("COLLATE NOCASE")} ${this.#maybe(`UNIQUE ON CONFLICT ${this.#pick("REPLACE", "ROLLBACK")}`, 0.2)}`,
      "d TEXT",
      this.#maybe(`g ANY AS (${this.#expression()}) ${this.#pick("STORED", "VIRTUAL")}`, 0.4),
      // No dates: a CHECK may read the clock here, as documented, and not in plain SQLite.
      this.#maybe(`CHECK ((${this.#expression().replace(/.*(date|day|epoch|time)\(.*/, "a + 2")}) IS NOT 5)`),
    ];
    const options = [keyed ? "WITHOUT ROWID" : "", this.#maybe("STRICT", 0.15)];
    return `(${columns.filter(Boolean).join(", ")}) ${options.filter(Boolean).join(", ")}`;
  }

  #createIndex() {
    const term = () =>
      `${this.#pick("a", "b", "d", "g", `(${this.#expression()})`)}${this.#maybe(" COLLATE NOCASE", 0.1)}`;
    const terms = `${term()}${this.#maybe(" DESC")}${this.#maybe(`, ${term()}`)}`;
    const partial = this.#maybe(`WHERE ${this.#expression()}`);
    return `CREATE ${this.#maybe("UNIQUE", 0.2)} INDEX ${this.#fresh("i")} ON ${this.#table()} (${terms}) ${partial}`;
  }

  #createTrigger() {
    const event = this.#pick("INSERT", "UPDATE", "UPDATE OF a", "DELETE");
    const row = event === "DELETE" ? "old" : "new";
    const body = this.#pick(
      `INSERT INTO ${this.#table()} (a, b) VALUES (${row}.a, ${row}.b || '+')`,
      `UPDATE ${this.#table()} SET a = NULL WHERE id = ${row}.a AND datetime('now') NOT NULL`,
      `DELETE FROM ${this.#table()} WHERE id = ${row}.a`,
      `SELECT RAISE(${this.#pick("ABORT", "FAIL", "ROLLBACK")}, 'no') WHERE ${row}.a = 4`,
      `INSERT INTO ${this.#one("table", "f\\d+").replace("missing", "t0")} (b) VALUES (${row}.b)`,
    );
    return `CREATE TRIGGER ${this.#fresh("g")} AFTER ${event} ON ${this.#table()} BEGIN ${body}; END`;
  }

  #createVirtual() {
    const content = this.#pick("", ", content=''", `, content='${this.#table()}'`);
    if (this.random.chance(0.3)) return `CREATE VIRTUAL TABLE ${this.#fresh("r")} USING rtree(id, low, high)`;
    return `CREATE VIRTUAL TABLE ${this.#fresh("f")} USING ${this.#pick("fts4", "fts5")}(b${content})`;
  }

  #alter() {
    const column = () => `x${this.random.integer(0, 2)}`;
    const added = this.#pick("DEFAULT 3", "NOT NULL DEFAULT 'x'", "AS (fold(b))", "CHECK (a <> 5)", "AS (date(a))");
    const change = this.#pick(
      `ADD ${column()} ANY ${added}`,
      `ADD ${column()} ANY ${added}`,
      `RENAME ${column()} TO ${column()}`,
      `DROP COLUMN ${this.#pick("g", column())}`,
      `RENAME TO ${this.#pick(...TABLES)}`,
    );
    return `ALTER TABLE ${this.#table()} ${change}`;
  }

  definition() {
    if (this.#existing("table", "t\\d").length < 2 || this.random.chance(0.15)) {
      const table = this.#pick(...TABLES);
      return `CREATE TABLE ${table} ${this.#columns(table)}`;
    }
    const kind = this.#pick("index", "trigger", "view");
    return this.#pick(
      () => this.#createIndex(),
      () => this.#createIndex(),
      () => this.#createTrigger(),
      () => this.#createVirtual(),
      () => this.#alter(),
      () => this.#alter(),
      () => `CREATE VIEW ${this.#fresh("v")} AS SELECT id, fold(b) AS b FROM ${this.#table()}`,
      () => `DROP TABLE ${this.#one("table", "[tfr]\\d+")}`,
      () => `DROP ${kind} ${this.#one(kind, "[igv]\\d+")}`,
    )();
  }

  #change() {
    const table = this.#table();
    const id = () => (this.random.chance(0.02) ? HUGE_ROWID : this.#pick(this.#id(), "NULL"));
    const row = () => `(${id()}, ${this.#number()}, ${this.#text()}, ${this.#date()})`;
    const insert = `INSERT ${this.#conflict()} INTO ${table} (id, a, b, d)`;
    const returning = this.#maybe("RETURNING id, a, b", 0.2);
    return this.#pick(
      `${insert} VALUES ${row()} ${returning}`,
      `${insert} VALUES ${row()}`,
      `${insert} VALUES ${row()}, ${row()}, ${row()} ${returning}`,
      `${insert} VALUES ${row()} ON CONFLICT DO UPDATE SET a = excluded.a`,
      `INSERT INTO ${table} (id, b, d) VALUES (${this.#id()}, typeof(date('now')), ${this.#pick("'now'", this.#date())})`,
      `INSERT INTO ${table} (id, b, d) SELECT id + 1, b || id, d FROM ${this.#table()} WHERE ${this.#where()} ORDER BY 1 LIMIT 3`,
      `UPDATE ${this.#conflict()} ${table} SET ${this.#pick(`a = ${this.#number()}`, `b = ${this.#text()}`)} WHERE id = ${this.#id()}`,
      `UPDATE ${table} SET ${this.#pick(`d = ${this.#date()}`, "d = 'n' || 'ow'", "a = a + 1")} WHERE ${this.#where()}`,
      `UPDATE ${table} SET id = ${id()} WHERE id = ${this.#id()}`,
      `DELETE FROM ${table} WHERE ${this.#where()} ${returning}`,
    );
  }

  #useVirtual() {
    const table = this.#one("table", "[fr]\\d+");
    if (table === "missing") return this.#createVirtual();
    if (table.startsWith("r")) {
      return this.#pick(
        `INSERT ${this.#conflict()} INTO ${table} VALUES (${this.#pick(this.#id(), "NULL")}, ${this.#id()}, ${this.#id() + 6})`,
        `DELETE FROM ${table} WHERE low < ${this.#id()}`,
        `SELECT * FROM ${table} WHERE high > ${this.#id()} ORDER BY id`,
      );
    }
    const insert = `INSERT INTO ${table} (rowid, b) VALUES (${this.#pick(this.#id(), this.#id(), "NULL")}, ${this.#text()})`;
    return this.#pick(
      insert,
      insert,
      insert,
      `UPDATE ${table} SET b = ${this.#text()} WHERE rowid = ${this.#id()}`,
      `DELETE FROM ${table} WHERE rowid = ${this.#id()}`,
      `INSERT INTO ${table} (${table}) VALUES ('${this.#pick("rebuild", "optimize")}')`,
      `SELECT rowid FROM ${table} WHERE ${table} MATCH '${this.#pick("tea", "green", "ri*")}' ORDER BY 1`,
    );
  }

  #statement() {
    const roll = this.random.next();
    if (roll < 0.14) return this.definition();
    if (roll < 0.3) return this.#useVirtual();
    if (roll < 0.42) return `SELECT * FROM ${this.#table()} WHERE ${this.#where()} ORDER BY id, a, b, d`;
    return this.#change();
  }

  /** The statements of one request. The handler goes on after any that fails. */
  request() {
    const some = () => Array.from({ length: this.random.integer(1, 3) }, () => this.#statement());
    const nested = () => ["SAVEPOINT part", ...some(), ...this.#pick(["ROLLBACK TO part"], []), "RELEASE part"];
    const defers = this.random.chance(0.1) ? ["PRAGMA defer_foreign_keys = ON"] : [];
    return [...defers, ...some(), ...(this.random.chance(0.2) ? ["SAVEPOINT whole", ...nested()] : [])];
  }

  migration() {
    if (this.random.chance(0.5)) return [this.definition(), this.#pick("ANALYZE", "REINDEX", this.#change())];
    const table = this.#table();
    return [
      ...(this.random.chance(0.7) ? ["PRAGMA foreign_keys=OFF"] : []),
      `CREATE TABLE rebuilt ${this.#columns(table)}`,
      `INSERT INTO rebuilt (id, a, b, d) SELECT id, a, b, d FROM ${table} ORDER BY id, a, b, d`,
      `DROP TABLE ${table}`,
      `ALTER TABLE rebuilt RENAME TO ${table}`,
    ];
  }
}
