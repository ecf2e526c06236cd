import { expect, test } from "vitest";
import { overtake } from "../../src/cli/demo/acts.js";
import { launch } from "../load/command.js";
import { until } from "../support/wait.js";

test("the demo shows preemption and a crash, and with --watch stays up until it is told to stop", async () => {
  const demo = launch(["demo", "--watch"]);
  await until(
    "the demo is through",
    () => demo.output.stdout.includes("--config") || demo.child.exitCode !== null,
    390_000,
  );
  for (const shown of ["was rolled back", "was killed with SIGKILL", "none lost", "state is equal on all three"]) {
    expect(demo.output.stdout, demo.output.stderr).toMatch(new RegExp(`ok .*${shown}`));
  }
  const replicas = [...demo.output.stdout.matchAll(/http:\/\/127\.0\.0\.1:\d+\/ .* process (\d+)/g)];
  expect(replicas).toHaveLength(3);
  for (const [, pid] of replicas) process.kill(Number(pid), 0);

  demo.child.kill("SIGINT");
  expect(await demo.ended).toMatchObject({ code: 0, stderr: "" });
  for (const [, pid] of replicas) expect(() => process.kill(Number(pid), 0)).toThrow("ESRCH");
});

test("the demo fails on a shop whose checkout sees half-done work", async () => {
  const answers = {
    GetProduct: { reply: { priceCents: 100 } },
    Audit: { reply: { repricings: 0 } },
    Reprice: { priority: 9, position: 2, endedAtMs: 2, timing: { rollbacks: 1 }, reply: { repricings: 1 } },
    Checkout: { priority: 1, position: 1, endedAtMs: 1, reply: { totalCents: 120 } },
  };
  const shop = { call: async (_client, method) => answers[method] };
  await expect(overtake({ shop })).rejects.toThrow("did not hold: it paid the old price");
});
