import { bool, decode, list, struct, text, uint } from "../base/codec.js";
import { LIMITS } from "../base/limits.js";
import { type SystemMethod, systemCall } from "../state/system-methods.js";
import { type Call, LAZY_SYSTEM_PREFIX, success } from "../wire/call.js";
import { mergeVisits, type Visit } from "./policies/visits.js";

interface VisitNote extends Visit {
  readonly id: string;
}

interface Saving {
  readonly idleMs: number;
  readonly notes: readonly VisitNote[];
}

export const SAVE_VISITS = `${LAZY_SYSTEM_PREFIX}visits`;
export const VISIT_TABLE = `
    CREATE TABLE IF NOT EXISTS _eropsar_visits (
      id TEXT PRIMARY KEY, started_at INTEGER NOT NULL, seen_at INTEGER NOT NULL, buyer INTEGER NOT NULL) WITHOUT ROWID;
    CREATE INDEX IF NOT EXISTS _eropsar_visits_seen ON _eropsar_visits (seen_at);`;
export const FIND_VISIT = "SELECT started_at AS startedAt, seen_at AS seenAt, buyer FROM _eropsar_visits WHERE id = ?";

export const visitNoteCodec = struct<VisitNote>({ id: text, startedAt: uint, seenAt: uint, buyer: bool });
const savingCodec = struct<Saving>({ idleMs: uint, notes: list(visitNoteCodec) });
export const saveVisitsCall = (saving: Saving): Call => systemCall(SAVE_VISITS, savingCodec, saving);

/** Reads a row of FIND_VISIT. */
export function visitOf(row: unknown): Visit | undefined {
  if (row === undefined) return undefined;
  const { startedAt, seenAt, buyer } = row as Record<keyof Visit, number | bigint>;
  return { startedAt: Number(startedAt), seenAt: Number(seenAt), buyer: Boolean(buyer) };
}

export const saveVisits: SystemMethod = (message, state, { time }) => {
  const { idleMs, notes } = decode(savingCodec, message);
  state.writable();
  for (const note of notes) {
    const { startedAt, seenAt, buyer } = mergeVisits(visitOf(state.statement(FIND_VISIT).get(note.id)), note, idleMs);
    state.statement("REPLACE INTO _eropsar_visits VALUES (?, ?, ?, ?)").run(note.id, startedAt, seenAt, Number(buyer));
  }
  state.statement("DELETE FROM _eropsar_visits WHERE seen_at < ?").run(time - idleMs);
  state
    .statement(`DELETE FROM _eropsar_visits WHERE id IN (SELECT id FROM _eropsar_visits ORDER BY seen_at, id
        LIMIT max(0, (SELECT count(*) FROM _eropsar_visits) - ${LIMITS.visits}))`)
    .run();
  return success();
};
