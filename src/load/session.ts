import { accessSync, constants, statSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { Metadata } from "@grpc/grpc-js";
import { UserError } from "../base/errors.js";
import { EXIT_FAILURE, formatTable, type JsonOptions, print } from "../cli/command.js";
import { ProgressLine } from "../cli/load-progress.js";
import { interruption } from "../cli/signals.js";
import { compileHeaders } from "./calls.js";
import { type ScenarioOptions, scenarioFileOf, scenarioOf, withDefaultCalls } from "./default-scenario.js";
import { type Method, methodsInProtos } from "./methods.js";
import { withPriorities } from "./priorities.js";
import { methodsByReflection } from "./reflection.js";
import { htmlReport } from "./report/html.js";
import { headlineOf, tablesOf, warningsOf } from "./report/tables.js";
import type { Results } from "./results.js";
import { prepareRun } from "./run.js";
import type { Scenario } from "./scenario.js";
import { openTarget, type Target, type TargetOptions } from "./target.js";
import { durationOf } from "./workload.js";

export interface LoadOptions extends ScenarioOptions, TargetOptions, JsonOptions {
  readonly report?: string[];
}

export async function runLoadCommand(options: LoadOptions): Promise<void> {
  for (const report of options.report ?? []) checkWritable(report);
  const file = scenarioFileOf(options);
  const scenario = scenarioOf(options, file);
  if (file !== options.scenario) console.error(`Using the scenario ${file}`);
  const prepare = (methods: readonly Method[]): ReturnType<typeof prepareRun> =>
    prepareRun((file ?? options.call ?? options.requests) ? scenario : withDefaultCalls(scenario, methods), methods);
  // With a .proto, every mistake shows before a cluster is started.
  const prepared =
    scenario.proto.length > 0 ? prepare(methodsInProtos(scenario.proto, scenario.importPaths)) : undefined;

  const failure = new AbortController();
  const target = await openTarget(options, scenario, (reason) => failure.abort(reason));
  const progress = new ProgressLine(durationOf(scenario));
  try {
    const run = prepared ?? prepare(await reflect(target, scenario));
    const signal = AbortSignal.any([interruption(), failure.signal]);
    await withPriorities(target, scenario, async (priorities) => {
      const { sender, name, cluster } = target;
      const live = { onProgress: progress.show, onEvent: progress.event };
      const results = await run({ sender, target: name, cluster, priorities, signal, ...live });
      progress.clear();
      publish(results, options);
    });
  } finally {
    await target.close();
  }
}

function reflect({ client }: Target, scenario: Scenario): Promise<Method[]> {
  const metadata = new Metadata();
  for (const header of compileHeaders(scenario.metadata, [], { placeholders: true, blame: scenario.blame })) {
    metadata.set(...header({ seq: 1, user: 1, random: Math.random }));
  }
  return methodsByReflection(client, metadata);
}

/** A long run must not be lost to a mistyped folder. */
function checkWritable(file: string): void {
  try {
    const existing = statSync(file, { throwIfNoEntry: false });
    accessSync(existing ? file : dirname(file), constants.W_OK);
    if (!existing?.isDirectory()) return;
  } catch {
    // Reported below.
  }
  throw new UserError(`cannot write ${file}; name a file in a folder that exists and is yours`);
}

function publish(results: Results, options: LoadOptions): void {
  print(options, results, asText);
  for (const file of options.report ?? []) {
    writeFileSync(file, /\.json$/i.test(file) ? `${JSON.stringify(results, null, 2)}\n` : htmlReport(results));
    console.error(`Wrote ${file}`);
  }
  for (const failure of results.failures) console.error(`error: ${failure}`);
  for (const { threshold, passed } of results.thresholds) if (!passed) console.error(`error: missed ${threshold}`);
  if (!results.passed) process.exitCode = EXIT_FAILURE;
}

function asText(results: Results): string {
  const tables = tablesOf(results).map(({ title, rows }) => `${title}\n${formatTable(rows)}`);
  return [headlineOf(results), ...tables, ...warningsOf(results).map((warning) => `Note: ${warning}`)].join("\n\n");
}
