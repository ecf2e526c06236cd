import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { loadService } from "../../dist/replica/featured-service.js";
import { checkService } from "../../dist/testing/determinism-check.js";
import { eropsar } from "../support/cluster.js";
import { scratchFolder } from "../support/scratch.js";
import { LAB, MODES, startBench } from "../support/start-bench.js";
import { sleep } from "../support/wait.js";

const TALLY = join(import.meta.dirname, "fixtures/tally.mjs");

test.each(MODES)("a processor's memory follows failures, rollbacks and snapshots, $mode", async ({ isolated }) => {
  const bench = await startBench({ source: TALLY, isolated });
  const add = (item) => bench.script(`({ state }) => state.items.push("${item}")`);
  const items = (of) => of.value(({ state }) => state.items);
  const empty = await bench.digest();
  await bench.run(add("a"));
  const failing = bench.script("({ state }) => { state.items.push('failed'); throw { code: 9, details: 'no' } }");
  expect(await bench.run(failing)).toMatchObject({ code: 9, details: "no" });

  const undone = bench.append(add("undone"));
  bench.append(bench.script("async ({ state, sleep }) => { await sleep(40); state.items.push('late') }"));
  await bench.outcome(undone);
  bench.rewrite(undone, [bench.job(add("b"))]);
  await sleep(80);
  expect(await items(bench)).toEqual(["a", "b"]);
  expect((await bench.run(bench.script(({ state }) => state.items, "Download"))).replies).toHaveLength(2);
  expect((await bench.run(bench.call("Upload", { script: "() => 1" }, { script: "() => 2" }))).value).toEqual([1, 2]);

  const digest = await bench.digest();
  const stateFile = join(scratchFolder(), "snapshot.db");
  await bench.execution.snapshot(stateFile);
  const copy = await startBench({ source: TALLY, isolated, stateFile });
  expect(await items(copy)).toEqual(["a", "b"]);
  expect(await copy.digest()).toBe(digest);
  expect(digest).not.toBe(empty);
});

describe("a sidecar", () => {
  test.each([
    [["no-such-program"], /did not start.*ENOENT/],
    [[process.execPath, "-e", "process.exit(4)"], /did not start.*exit code 4/],
  ])("says why its backend %j does not start", async (command, message) => {
    const source = { proto: LAB.replace(".mjs", ".proto"), sidecar: { command } };
    await expect(startBench({ source })).rejects.toThrow(message);
  });
});

describe("the determinism check", () => {
  const sample = (method, script) => ({ method, request: { script } });
  const sound = sample("Run", "({ note }) => note(Date.now() + ' ' + Math.random())");

  test("names the method whose state differs, and stops there", async () => {
    const cached = sample(
      "Callback",
      "({ note, memory, callback }) => { note(memory.n = (memory.n ?? 0) + 1); callback(null, {}) }",
    );
    expect(await checkService(await loadService(LAB), [sound, sample("Read", "() => 1"), cached, sound])).toMatchObject(
      {
        deterministic: false,
        calls: [{ code: 0 }, { code: 0 }, { method: "lab.Lab/Callback", differs: "state" }],
      },
    );
  });

  test("finds that a handler's own clock and dice differ unless it is isolated", async () => {
    const service = await loadService(LAB);
    expect((await checkService(service, [sound], { isolated: false })).deterministic).toBe(false);
    await expect(checkService(service, [sample("Missing", "")])).rejects.toThrow(/"Missing".*lab.Lab\/Run/);
  });

  test("is a command", async () => {
    const counting = sample("lab.Lab/Run", "({ memory }) => (memory.n = (memory.n ?? 0) + 1)");
    const cwd = scratchFolder({
      "good.json": JSON.stringify({ calls: [sound] }),
      "bad.json": JSON.stringify({ calls: [counting] }),
    });
    const check = (file) => eropsar(["check", file, "--service", LAB], { cwd });
    expect(await check("good.json")).toMatchObject({
      code: 0,
      stdout: expect.stringContaining("the same in both runs"),
    });
    expect(await check("bad.json")).toMatchObject({
      code: 1,
      stdout: expect.stringContaining("lab.Lab/Run is not deterministic: it gave different replies"),
    });
  });
});
