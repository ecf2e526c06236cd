import { existsSync, writeFileSync } from "node:fs";
import { getPriority } from "node:os";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { scratchFolder } from "../support/scratch.js";
import { MODES, startBench } from "../support/start-bench.js";
import { until } from "../support/wait.js";

const COUNT = "db.prepare('SELECT count(*) FROM note').pluck().get()";

/** A read that holds its lane until it is released, in the hardest way that the mode can stop. */
function heldRead(bench, isolated, method, priority) {
  const folder = scratchFolder();
  const script = `async ({ db, sleep, existsSync, appendFileSync }) => {
    const before = ${COUNT};
    appendFileSync("${folder}/started", "");
    while (!existsSync("${folder}/released")) ${isolated ? ";" : "await sleep(2);"}
    return [before, ${COUNT}];
  }`;
  return {
    outcome: bench.read(bench.script(script, method), priority),
    started: until("the read starts", () => existsSync(join(folder, "started"))),
    release: () => writeFileSync(join(folder, "released"), ""),
  };
}

describe.each(MODES)("reads, $mode", ({ isolated }) => {
  const count = async (bench, priority = 5) =>
    (await bench.read(bench.script(`({ db }) => ${COUNT}`, "Read"), priority)).value;

  test("see every reported commit and nothing unstable, and cannot write", async () => {
    const bench = await startBench({ isolated });
    for (let written = 0; written < 20; written++) {
      await bench.value(({ note }) => note(null));
      expect(await count(bench)).toBe(written);
      await bench.commit();
      expect(await count(bench)).toBe(written + 1);
    }
    const write = await bench.read(bench.script(({ note }) => note("a"), "Read"));
    expect(write.details).toBe("/lab.Lab/Read is marked NO_SIDE_EFFECTS, so it must not write to the database");
  });

  test("a long one keeps its snapshot, and delays neither writes nor short reads of lower priority", async () => {
    const bench = await startBench({ isolated });
    const report = heldRead(bench, isolated, "Report", 1);
    await report.started;
    await bench.settle(bench.script(({ note }) => note("a")));
    expect(await count(bench, 9)).toBe(1);
    report.release();
    expect((await report.outcome).value).toEqual([0, 0]);
  });

  test("a quick one that is slow once does not end up behind a long one", async () => {
    const bench = await startBench({ isolated });
    const report = heldRead(bench, isolated, "Report", 1);
    await report.started;
    await count(bench, 9);
    expect((await bench.read(bench.script("({ sleep }) => sleep(100).then(() => 7)", "Read"), 9)).value).toBe(7);
    expect(await count(bench, 9)).toBe(0);
    report.release();
    await report.outcome;
  });

  test("an urgent long one interrupts another, which then runs again", async () => {
    const bench = await startBench({ isolated });
    const slow = heldRead(bench, isolated, "Report", 9);
    await slow.started;
    await count(bench, 9);
    const urgent = heldRead(bench, isolated, "Report", 1);
    await urgent.started;
    expect(await count(bench, 9)).toBe(0);
    urgent.release();
    await urgent.outcome;
    slow.release();
    expect((await slow.outcome).code).toBe(0);
  });

  test("one that is abandoned never answers and frees its lane", async () => {
    const bench = await startBench({ isolated });
    const endless = bench.script(isolated ? "() => { for (;;); }" : "() => new Promise(() => {})", "Read");
    const answers = [];
    const abandon = [1, 2].map(() =>
      bench.execution.read(endless, bench.circumstances(1), (answer) => answers.push(answer)),
    );
    const behind = count(bench);
    setTimeout(() => abandon.map((each) => each()), 300);
    expect(await behind).toBe(0);
    await bench.execution.close();
    expect(answers).toEqual([]);
  });
});

test("a read that ends its thread fails alone", async () => {
  const bench = await startBench({ isolated: true });
  const [fatal, next] = await Promise.all(
    ["() => process.exit(1)", "() => 7"].map((s) => bench.read(bench.script(s, "Read"))),
  );
  expect([fatal.code, next.value]).toEqual([13, 7]);
});

test.runIf(process.platform === "linux" && getPriority() < 19)("only long reads run on a nicer thread", async () => {
  const bench = await startBench({ isolated: true });
  const niceness = async (method, burnMs) => {
    const script = `({ burn, require }) => (burn(${burnMs}), require("node:os").getPriority())`;
    return (await bench.read(bench.script(script, method))).value;
  };
  expect(await niceness("Read", 0)).toBe(getPriority());
  for (let runs = 0; runs < 3; runs++) await niceness("Report", 25);
  expect(await niceness("Report", 0)).toBeGreaterThan(getPriority());
});
