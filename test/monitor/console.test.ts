import { expect, onTestFinished, test } from "vitest";
import { socketOf } from "../../src/monitor/index.js";
import { launchBrowser, urlOf, watchedCluster } from "../console/support.js";
import { LocalDomain } from "./local-domain.js";

const PATIENT = { timeout: 30_000 };

test("the console shows monitored entities and each detector's quality, and says when the agent is gone", async () => {
  const domain = await LocalDomain.create({ agents: { a: {}, b: {} } });
  onTestFinished(() => domain.close());
  const agentSocket = socketOf(domain.config, "a").replace("agent-a", "agent-{id}");
  const cluster = await watchedCluster({ size: 1, detector: { agentSocket } });
  onTestFinished(() => cluster.stop());
  const browser = await launchBrowser();
  onTestFinished(() => browser.close());
  await domain.start("a", "b");
  await domain.agent("a").addNotified({ name: "page", events: ["leave"], command: ["true", "hunter2"] });
  await domain.launch("a", { name: "db", command: ["sleep", "300"], boundMs: 500 });
  const web = await domain.launch("b", { name: "web", command: ["sleep", "300"], boundMs: 500 });

  const page = await browser.newPage();
  await page.goto(urlOf(cluster, "a"));
  const panel = page.locator("#monitor");
  const row = (text) => panel.locator("tr", { hasText: text }).innerText();
  await expect.poll(() => row("b/web"), PATIENT).toContain(`correct\t${web.pid}\t500 ms`);
  await expect.poll(() => row("in use"), PATIENT).toMatch(/^nfd-e in use\t[\d.]+ m?s\t\d+\t.*%$/);
  expect(await row("arima+confidence")).toMatch(/%$/);
  process.kill(web.pid, "SIGKILL");
  await expect.poll(() => row("b/web"), PATIENT).toContain("failed");
  expect(await (await fetch(urlOf(cluster, "a", "/api/monitor"))).text()).not.toContain("hunter2");
  if (process.env.SCREENSHOT) await page.screenshot({ path: process.env.SCREENSHOT, fullPage: true });

  await domain.stop("a");
  await expect.poll(() => panel.innerText(), PATIENT).toContain("does not answer");
  expect(await panel.innerText()).not.toContain("b/web");
});
