import fc from "fast-check";
import { expect, test } from "vitest";
import { ReplyTable } from "../../src/execution/executor/reply-table.js";

const BOUNDS = { replies: 5, bytes: 100_000 };
const UNCOMMITTED = 4;
const KEYS = [..."abcdefghij"];

const step = fc.oneof(
  { weight: 5, arbitrary: fc.record({ add: fc.constantFrom(...KEYS), size: fc.constantFrom(0, 10, 45_000) }) },
  fc.record({ undo: fc.integer({ min: 1, max: UNCOMMITTED }) }),
  fc.record({ commit: fc.constantFrom("and go on", "and restart") }),
);

/** What a plain list remembers of these rows. The sizes are far enough from the bound for a row's own bytes not to matter. */
function remembered(rows) {
  const kept = rows.slice(-BOUNDS.replies);
  while (kept.reduce((sum, { reply }) => sum + reply.length, 0) > BOUNDS.bytes) kept.shift();
  return kept;
}

test("it remembers what a plain list would, through rollbacks, commits and restarts", () => {
  fc.assert(
    fc.property(fc.array(step, { maxLength: 80, size: "max" }), fc.integer(), (steps, salt) => {
      const chunks = [];
      const open = (forgotten) => new ReplyTable(BOUNDS, UNCOMMITTED, salt, { forgotten, chunks });
      let table = open(0);
      const rows = [];
      let marks = [];
      for (const { add, size, undo, commit } of steps) {
        if (commit || (add && marks.length === UNCOMMITTED)) {
          const data = table.commit();
          if (data) chunks.push({ data });
          if (commit === "and restart") table = open(table.forgotten);
          marks = [];
        }
        if (add) {
          marks.push(table.mark());
          rows.push({
            key: add,
            position: rows.length + 1,
            method: 1,
            messages: 2,
            reply: Buffer.alloc(size, rows.length),
          });
          table.add(rows.at(-1));
        } else if (undo <= marks.length) {
          table.rollBack(marks.splice(-undo)[0]);
          rows.splice(-undo);
        }
        const kept = remembered(rows);
        expect(table.forgotten).toBe(rows.length - kept.length);
        for (const key of KEYS) {
          const [found, wanted] = [table.find(key), kept.findLast((row) => row.key === key)];
          expect(found?.position).toBe(wanted?.position);
          if (found) expect(found.reply.equals(wanted.reply)).toBe(true);
        }
      }
    }),
    { numRuns: 60 },
  );
});
