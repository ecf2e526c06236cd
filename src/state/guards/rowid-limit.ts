import type Database from "better-sqlite3";
import { hasKeyword, isVirtual, keysOf, ROWID_NAMES, type SchemaObject } from "./schema.js";
import { type Plan, type Target, targetsOf } from "./sql-plan.js";
import { bare, quoted } from "./sql-tokens.js";

/**
 * After the largest rowid SQLite picks rowids at random, or with AUTOINCREMENT reports a full disk and may end the
 * transaction. No statement can count up to there from below this.
 */
export const ROWID_LIMIT = 2n ** 63n - 2n ** 32n;
/** Where FTS and R-tree tables keep their rowids. */
const SHADOW_SUFFIXES = ["_content", "_docsize", "_rowid"];

/** A table in which a statement may make a rowid. */
export interface Watch {
  readonly table: string;
  readonly inserts: boolean;
  readonly autoincrement: boolean;
  /** Gives 1 if the table has reached the limit. */
  readonly isFull: Database.Statement<[], unknown>;
}

/** Knows, for one version of the schema, which tables to look at around a statement. Most updates need none. */
export class RowidWatches {
  readonly #byPlan = new WeakMap<Plan, readonly Watch[]>();
  readonly #byTarget = new Map<string, readonly Watch[]>();

  constructor(
    private readonly native: Database.Database,
    private readonly schema: readonly SchemaObject[],
  ) {}

  of(plan: Plan): readonly Watch[] {
    let watches = this.#byPlan.get(plan);
    if (watches === undefined) {
      watches = plan.targets.flatMap((target) => this.#reachedFrom(target));
      this.#byPlan.set(plan, watches);
    }
    return watches;
  }

  /** Statements with their values in the text are all different, so this is remembered by what they share. */
  #reachedFrom(first: Target): readonly Watch[] {
    const tables = this.#named(first.table);
    const key = `${first.verb} ${tables.some((table) => this.#makesRowid(table, first))} ${first.table}`;
    let watches = this.#byTarget.get(key);
    if (watches === undefined) {
      watches = this.#follow(first);
      if (tables.length > 0) this.#byTarget.set(key, watches);
    }
    return watches;
  }

  #follow(first: Target): Watch[] {
    const targets = [first];
    const followed = new Set<string>();
    const inserts = new Map<SchemaObject, boolean>();
    for (const target of targets) {
      for (const table of this.#named(target.table)) {
        if (this.#makesRowid(table, target)) inserts.set(table, inserts.get(table) || target.verb === "insert");
      }
      if (!followed.has(target.table)) targets.push(...this.#consequencesOf(target.table));
      followed.add(target.table);
    }
    return [...inserts].flatMap(([table, inserted]) => {
      const holders = isVirtual(table) ? SHADOW_SUFFIXES.flatMap((end) => this.#named(table.name + end)) : [table];
      return holders.flatMap((holder) => this.#watch(table.name, holder, inserted));
    });
  }

  /** What the table's triggers and the actions of foreign keys to it may write. */
  #consequencesOf(name: string): Target[] {
    return this.schema.flatMap((object): Target[] => {
      const { type, tokens, parents } = object;
      const table = object.table.toLowerCase();
      if (type === "trigger") return table === name ? targetsOf(tokens) : [];
      if (!parents.includes(name)) return [];
      const follows = tokens.some((_, at) => bare(tokens, at) === "update" && bare(tokens, at + 1) === "cascade");
      return [{ table, verb: "update", sets: follows ? ROWID_NAMES : [] }];
    });
  }

  #named(name: string): SchemaObject[] {
    const wanted = name.toLowerCase();
    return this.schema.filter((object) => object.type === "table" && object.name.toLowerCase() === wanted);
  }

  #makesRowid(table: SchemaObject, { verb, sets }: Target): boolean {
    if (verb !== "update" || isVirtual(table)) return verb !== "delete";
    const keys = [...ROWID_NAMES, ...keysOf(this.native, table).primary.map((column) => column.toLowerCase())];
    return sets.some((word) => keys.includes(word));
  }

  #watch(table: string, holder: SchemaObject, inserts: boolean): Watch[] {
    const { rowid } = keysOf(this.native, holder);
    if (rowid === undefined) return [];
    const autoincrement = hasKeyword(holder, "autoincrement");
    const counted = `EXISTS (SELECT 1 FROM sqlite_sequence WHERE name = ? AND CAST(seq AS INTEGER) >= ${ROWID_LIMIT})`;
    const query = `SELECT max(${rowid}) >= ${ROWID_LIMIT} OR ${autoincrement ? counted : 0} FROM main.${quoted(holder.name)}`;
    const isFull = this.native.prepare<unknown[]>(query).pluck().safeIntegers(false);
    return [{ table, inserts, autoincrement, isFull: autoincrement ? isFull.bind(holder.name) : isFull }];
  }
}

/**
 * With AUTOINCREMENT, looking after the statement is too late, as its next row would already fail. So is looking after
 * the row, because one that a conflict skips is counted too.
 */
export function rowidTriggers(native: Database.Database, schema: readonly SchemaObject[]): [string, string][] {
  return schema.flatMap((table): [string, string][] => {
    if (table.type !== "table" || isVirtual(table) || !hasKeyword(table, "autoincrement")) return [];
    const id = quoted(keysOf(native, table).primary[0] ?? "rowid");
    const refusal = `SELECT _eropsar_refuse_rowid('${table.name.replaceAll("'", "''")}')`;
    const action = `ON main.${quoted(table.name)} WHEN new.${id} >= ${ROWID_LIMIT} BEGIN ${refusal}; END`;
    return [
      [`rowid_INSERT_${table.name}`, `BEFORE INSERT ${action}`],
      [`rowid_UPDATE_${table.name}`, `AFTER UPDATE OF ${id}, ${ROWID_NAMES.join(", ")} ${action}`],
    ];
  });
}
