import { expect, test } from "vitest";
import { runSimulator } from "./bundle.js";
import { TRIALS } from "./readiness.js";
import { simulate } from "./simulate.js";

test("1,000 seeds keep the five properties, and reach the rare branches", async () => {
  const { status, stdout } = await runSimulator(["--seeds", "1000"], { capture: true });
  expect(stdout).toContain("1000 passed, 0 failed");
  expect(status).toBe(0);
  const points = ["a log write", "a state commit"].flatMap((point) => [
    `crash before ${point}`,
    `crash after ${point}`,
  ]);
  const removals = ["cancelled", "clientShare", "crashed", "deadline", "disputed", "queueFull"].map(
    (reason) => `removed: ${reason}`,
  );
  const policies = ["declared", "clients", "methods", "fifo", "deadlines", "visits", "combined"].map(
    (name) => `policy: ${name}`,
  );
  for (const mark of [
    ...points,
    ...removals,
    ...policies,
    ...["crash after a log sync", "crash before a send", "crash before a reply", "disk wiped", "snapshot installed"],
    ...["member added", "member removed", "promotion", "rollback", "forgotten", "read", "reply from a peer"],
    ...["a replica differs", "halted: diverged", "a stable request kills one replica", "restarted", "upgraded"],
    ...["reply", "not-run", "unknown", "forgotten"].map((fate) => `fetch: ${fate}`),
    ...Object.keys(TRIALS).map((name) => `readiness: ${name}`),
  ]) {
    expect(stdout).toContain(`  ${mark}\n`);
  }
});

test("a seed replays exactly", () => {
  const transcript = (seed) => {
    const lines = [];
    simulate(seed, { log: (line) => lines.push(line) });
    return lines;
  };
  expect(transcript(42)).toEqual(transcript(42));
  expect(transcript(42)).not.toEqual(transcript(43));
});
