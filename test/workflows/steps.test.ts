import { status } from "@grpc/grpc-js";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { LIMITS } from "../../dist/base/limits.js";
import { testService } from "../../dist/testing/index.js";
import flows from "./flows.mjs";

const HOUR = 3_600_000;
const START = Date.UTC(2030, 0);

async function start(changes = {}) {
  const service = await testService({ ...flows, ...changes });
  onTestFinished(() => service.close());
  const caller = (method) => async (script, options) => {
    const { json } = await service.call(`test.Flows/${method}`, { script: String(script) }, options);
    return json === "" ? undefined : JSON.parse(json);
  };
  const valuesOf = (sql) => service.db.prepare(sql).pluck().all();
  return {
    service,
    flow: caller("Flow"),
    call: caller("Call"),
    changing: caller("Changing"),
    notes: () => valuesOf("SELECT text FROM note ORDER BY id"),
    open: () => valuesOf("SELECT state FROM _eropsar_workflows"),
    effect: async () => (await service.effects())[0],
  };
}

describe("steps", () => {
  test("each runs once, and the effect's result reaches the caller", async () => {
    const { service, flow, notes, effect, open } = await start();
    const reply = flow(async ({ flow, note }) => {
      const order = await flow.transaction(() => note("placed") ?? 7);
      const { paid } = await flow.effect("outside", { order });
      await flow.sleep(1000);
      return flow.transaction(() => note("settled") ?? { order, paid });
    });
    const { key, payload } = await effect();
    expect([payload, notes(), open()]).toEqual([{ order: 7 }, ["placed"], ["running"]]);
    await service.finishEffect(key, { paid: true });
    await service.advance(999);
    expect(open()).toEqual(["waiting"]);
    await service.advance(1);
    expect([await reply, notes(), open()]).toEqual([{ order: 7, paid: true }, ["placed", "settled"], []]);
  });

  test("a write that is not awaited fails the call, and a repeat may lose a race", async () => {
    const { service, flow, notes } = await start();
    const forgetful = [
      async ({ flow, note }) => void flow.transaction(() => note("lost")),
      async ({ flow, note }) => void flow.repeat(0, () => note("lost")),
    ];
    for (const script of forgetful) await expect(flow(script)).rejects.toThrow("await it");
    const racing = flow(({ flow }) => Promise.race([flow.repeat(0, (n) => n + 1), flow.sleep(0).then(() => 7)]));
    await service.advance(0);
    expect([await racing, notes()]).toEqual([7, []]);
  });

  test("a transaction may end with db.exec, which returns the database", async () => {
    const { flow, notes } = await start();
    await flow(({ flow, db }) => flow.transaction(() => db.exec("INSERT INTO note (text) VALUES ('kept')")));
    expect(notes()).toEqual(["kept"]);
  });

  test("a failed transaction leaves nothing and can be caught; those before it stay, whatever the workflow comes to", async () => {
    const { flow, notes } = await start();
    const failing = flow(async ({ flow, note, db }) => {
      await flow.transaction(() => note("first"));
      const caught = [];
      for (const fail of [
        () => Promise.reject(Object.assign(new RangeError("no stock"), { code: 9, left: 2 })),
        () => db.prepare("INSERT INTO child VALUES (99)").run(),
        () => db.exec("BEGIN") && new Map(),
      ]) {
        await flow.transaction(() => note("undone") ?? fail()).catch((e) => caught.push([e.name, e.code, e.left]));
      }
      await flow.transaction(() => db.transaction(() => note("nested"))());
      throw Object.assign(new Error(JSON.stringify(caught)), { code: 10 });
    });
    const caught = [
      ["RangeError", 9, 2],
      ["SqliteError", "SQLITE_CONSTRAINT_FOREIGNKEY", null],
      ["RefusedError", null, null],
    ];
    await expect(failing).rejects.toMatchObject({ code: status.ABORTED, details: JSON.stringify(caught) });
    expect(notes()).toEqual(["first", "nested"]);
  });

  test("an effect that fails for good throws, so that the workflow can undo its steps", async () => {
    const { service, flow, notes, effect } = await start();
    const reply = flow(async ({ flow, note }) => {
      await flow.transaction(() => note("reserved"));
      return flow.effect("outside").catch((error) => flow.transaction(() => note("released") ?? error.message));
    });
    await service.failEffect((await effect()).key, "503");
    expect([await reply, notes()]).toEqual(['effect "outside" failed: 503', ["reserved", "released"]]);
  });

  test("steps that are awaited together end in the same order in every run of the function", async () => {
    const { service, flow, notes } = await start();
    const reply = flow(async ({ flow, note }) => {
      const order = [];
      const branch = async (name) => {
        await flow.effect("outside", name);
        order.push(name);
        await flow.transaction(() => note(name));
      };
      const first = await Promise.race([flow.sleep(50).then(() => "short"), flow.sleep(60).then(() => "long")]);
      await Promise.all(["a", "b", "c"].map(branch));
      return [first, ...order];
    });
    await service.advance(100);
    const effects = await service.effects();
    for (const name of "cab") await service.finishEffect(effects.find(({ payload }) => payload === name).key);
    expect([await reply, notes()]).toEqual([
      ["short", "c", "a", "b"],
      ["c", "a", "b"],
    ]);
  });

  test("between steps, time and random values are the same in every run, and so are the caller and the metadata", async () => {
    const { service, flow, notes } = await start();
    const script = async ({ flow, note, context, call }) => {
      const seen = () => [
        Date.now(),
        context.now,
        Math.random(),
        context.uuid(),
        context.clientId,
        call.metadata.get("a"),
      ];
      const before = seen();
      await flow.transaction(() => note(JSON.stringify(before)));
      await flow.sleep(500);
      const after = seen();
      const inside = await flow.transaction(() => note(JSON.stringify(after)) ?? seen());
      await flow.sleep(500);
      return [before, after, inside];
    };
    const reply = flow(script, { clientId: "ann", metadata: { a: "b" } });
    await service.advance(HOUR);
    const [before, after, inside] = await reply;
    expect(notes().map((text) => JSON.parse(text))).toEqual([before, after]);
    expect([before[0], after[0], after[1], inside[1]]).toEqual([START, START + 500, START + 500, START + 500]);
    expect(new Set([before, after, inside].flatMap((seen) => seen.slice(2, 4))).size).toBe(6);
    expect(inside.slice(4)).toEqual(["ann", ["b"]]);
  });

  test("a result keeps what JSON would lose", async () => {
    const { flow } = await start();
    const same = await flow(async ({ flow }) => {
      const value = {
        big: 2n ** 63n,
        bytes: Buffer.of(1),
        at: new Date(5),
        none: undefined,
        n: [Number.NaN],
        $: { $: 1 },
      };
      const stored = await flow.transaction(() => value);
      return process.getBuiltinModule?.("util").isDeepStrictEqual(stored, value) ?? stored.big === value.big;
    });
    expect(same).toBe(true);
  });

  test("a repeat keeps one cursor, and the calls before one that fails", async () => {
    const { flow, notes, service } = await start();
    const reply = flow(async ({ flow, note }) => {
      await flow.repeat(0, (n) => (n < 2500 ? (note(n) ?? n + 1) : undefined));
      await flow
        .repeat("a", (text) => note(text) ?? (text === "aaa" ? Promise.reject(new Error("x")) : `${text}a`))
        .catch(() => {});
      await flow.sleep(1);
    });
    await service.effects();
    expect(service.db.prepare("SELECT length(journal) FROM _eropsar_workflows").pluck().get()).toBeLessThan(500);
    await service.advance(1);
    await reply;
    expect(notes()).toEqual([...Array.from({ length: 2500 }, (_, n) => String(n)), "a", "aa"]);
  });

  test.each([
    [({ note }) => note("x"), "only inside flow.transaction"],
    [({ context }) => context.effect("outside"), "only inside flow.transaction"],
    [({ flow }) => flow.transaction(() => ({ f() {} })), "result cannot be stored, because it holds a function"],
    [({ flow }) => flow.transaction(() => "x".repeat(70_000)), "over 65536 bytes"],
    [({ flow }) => flow.repeat(0, () => new Set()), "cursor cannot be stored, because it holds a Set"],
    [({ flow }) => flow.transaction(() => flow.sleep(1)), "a step cannot begin inside another"],
    [({ flow }) => flow.transaction(5), "takes a function"],
    [({ flow }) => flow.sleep("5"), "a number of milliseconds"],
    [({ flow }) => flow.sleep(Number.NaN), "a number of milliseconds"],
    [({ flow }) => flow.effect("missing"), 'no effect "missing"'],
    [({ flow }) => flow.waitForSignal("x"), "the timeout must be"],
    [() => new Promise((resolve) => setTimeout(resolve, 1)), "something that is not a step"],
    [
      async ({ flow }) => {
        for (;;) await flow.sleep(0);
      },
      `at most ${LIMITS.workflowSteps} steps`,
    ],
  ])("misuse is named, and leaves no workflow: %s", async (script, message) => {
    const { flow, open, notes } = await start();
    await expect(flow(script)).rejects.toThrow(message);
    expect([open(), notes()]).toEqual([[], []]);
  });
});

describe("signals", () => {
  const wait = ({ flow }) => flow.waitForSignal("paid", 1000).then((value) => value ?? "late");

  test("go to one waiter each, in order, also when they come first", async () => {
    const { service, flow, call } = await start();
    await call(({ context }) => context.sendSignal("paid", "early"));
    const replies = [flow(wait), flow(wait), flow(wait)];
    await expect(call(({ context }) => context.sendSignal("paid", "undone") ?? context.missing())).rejects.toThrow();
    await call(({ context }) => context.sendSignal("other", 1) ?? context.sendSignal("paid", "hook"));
    await service.advance(1000);
    expect(await Promise.all(replies)).toEqual(["early", "hook", "late"]);
  });

  test("are dropped after a day", async () => {
    const { service, flow, call } = await start();
    await call(({ context }) => context.sendSignal("paid", "stale"));
    await service.advance(25 * HOUR);
    const reply = flow(wait);
    await service.advance(1000);
    await call(({ context }) => context.sendSignal("other"));
    expect([await reply, service.db.prepare("SELECT name FROM _eropsar_signals").pluck().all()]).toEqual([
      "late",
      ["other"],
    ]);
  });
});

describe("starting from inside", () => {
  const starting = (script, options) =>
    `({ context }) => context.startWorkflow("test.Flows/Flow", { script: ${JSON.stringify(String(script))} }, ${JSON.stringify(options)})`;
  const cancel = ({ context }) => context.cancelWorkflow("cart");
  const expire = ({ flow, note, context }) =>
    flow.transaction(() => note(`${context.clientId} ${context.priority} ${context.now}`));

  test("is undone with its request, waits, has the caller's priority, and can be cancelled by key", async () => {
    const { service, call, notes, open } = await start();
    const later = starting(expire, { key: "cart", afterMs: HOUR });
    await expect(call(`(tools) => { (${later})(tools); throw new Error("no") }`)).rejects.toThrow("no");
    expect([await call(later), await call(later), await call(cancel), await call(cancel)]).toEqual([
      true,
      false,
      true,
      false,
    ]);
    await service.advance(2 * HOUR);
    await call(later, { clientId: "ann", priority: 2 });
    await service.advance(2 * HOUR);
    expect([notes(), open()]).toEqual([[`ann 2 ${START + 3 * HOUR}`], []]);
  });

  test("a cancellation lets an effect end, and is thrown once, from the next sleep", async () => {
    const { service, call, notes, effect, open } = await start();
    const script = async ({ flow, note }) => {
      await flow.effect("outside");
      await flow.transaction(() => note("paid"));
      await flow.sleep(1e9).catch((error) => flow.transaction(() => note(error.code)));
      await flow.sleep(5);
      await flow.transaction(() => note("undone"));
    };
    await call(starting(script, { key: "cart" }));
    expect(await call(cancel)).toBe(true);
    await service.finishEffect((await effect()).key);
    await service.advance(5);
    expect([notes(), open()]).toEqual([["paid", String(status.CANCELLED), "undone"], []]);
  });

  test("a workflow may cancel its own key and start its successor", async () => {
    const { service, call, notes, open } = await start();
    const script = ({ flow, note, context, call, notes }) =>
      flow.transaction(() => {
        note(context.cancelWorkflow("cart"));
        if (notes().length < 3) context.startWorkflow("test.Flows/Flow", call.request, { key: "cart", afterMs: 10 });
      });
    await call(starting(script, { key: "cart" }));
    await service.advance(100);
    const count = service.db.prepare("SELECT value FROM _eropsar_workflow_counts WHERE name = 'open'").pluck().get();
    expect([notes(), open(), count]).toEqual([["true", "true", "true"], [], 0]);
  });

  test.each([
    [({ context }) => context.startWorkflow("Flow"), 'no method "Flow"'],
    [({ context }) => context.startWorkflow("test.Flows/Call"), "not among the module's workflows"],
    [({ context }) => context.startWorkflow("test.Flows/Flow", {}, { after: 1 }), 'no option "after"'],
    [({ context }) => context.cancelWorkflow(5), "key must be text"],
  ])("a mistake is named: %s", async (script, message) => {
    await expect((await start()).call(script)).rejects.toThrow(message);
  });

  test("a failure that no caller sees fails the test", async () => {
    await expect((await start()).call(starting(({ missing }) => missing(), {}))).rejects.toThrow(
      "test.Flows/Flow failed",
    );
  });
});

describe("schedules", () => {
  const script = String(({ flow, note }) => flow.transaction(() => note(new Date().toISOString())));
  const nightly = { method: "test.Flows/Flow", cron: "30 2 * * *", timeZone: "Europe/Berlin", request: { script } };

  test("fire once each night of the zone, also when its clocks change", async () => {
    const { service, notes } = await start({ schedules: [nightly] });
    await service.advance(365 * 24 * HOUR);
    expect(new Set(notes().map((time) => time.slice(0, 10))).size).toBe(365);
    expect(notes()).toHaveLength(365);
    expect([notes()[0], notes()[180]]).toEqual(["2030-01-01T01:30:00.000Z", "2030-06-30T00:30:00.000Z"]);
  });

  test.each([
    [{ cron: "61 * * * *" }, "schedules[0]: "],
    [{ cron: "0 0 30 2 *" }, "never comes"],
    [{ timeZone: "Mars/Olympus" }, "Mars/Olympus"],
    [{ timeZone: undefined }, "schedules[0].timeZone must be"],
    [{ method: "test.Flows/Call" }, "not among the module's workflows"],
    [{ every: 1 }, 'unknown key "every"'],
  ])("a wrong one stops the start: %j", async (change, message) => {
    await expect(start({ schedules: [{ ...nightly, ...change }] })).rejects.toThrow(message);
  });
});

describe("the module", () => {
  const method = (name) => () => ({ "test.Flows": { [name]: async () => ({ json: "1" }) } });

  test("needs no services", async () => {
    const { flow } = await start({ services: undefined, watches: undefined, workflows: method("Flow") });
    expect(await flow("")).toBe(1);
  });

  test.each([
    [{ workflows: method("Call") }, "test.Flows/Call is in services and in workflows"],
    [{ workflows: method("Watch"), watches: undefined }, "must be a unary method"],
    [{ workflows: undefined, watches: method("Flow") }, "return a stream"],
    [{ workflows: async () => ({}) }, "workflows() must not be async"],
  ])("a mistake stops the start: %#", async (changes, message) => {
    await expect(start(changes)).rejects.toThrow(message);
  });
});

test.each([
  ["another kind of step", ({ flow }) => flow.sleep(1), "step 1 was a transaction, and is now a sleep"],
  ["fewer steps", ({ flow }) => flow.transaction(() => 1), "no longer comes to step 2, a sleep"],
])("code with %s pauses that workflow alone, until the code is back", async (_name, changed, message) => {
  const { service, changing, flow, notes } = await start();
  const first = async ({ flow, note }) => {
    await flow.transaction(() => note("one"));
    await flow.sleep(10);
    return flow.transaction(() => note("two") ?? 2);
  };
  vi.stubEnv("FLOWS_CODE", String(first));
  const reply = changing("");
  await service.effects();
  vi.stubEnv("FLOWS_CODE", String(changed));
  await expect(service.advance(10)).rejects.toThrow(message);
  await expect(flow(({ flow, note }) => flow.transaction(() => note("other")))).rejects.toThrow("is stuck");
  vi.stubEnv("FLOWS_CODE", String(first));
  service.db.exec("UPDATE _eropsar_workflows SET due_at = 0");
  await service.advance(0);
  expect([await reply, notes()]).toEqual([2, ["one", "other", "two"]]);
});
