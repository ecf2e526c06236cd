import { Metadata } from "@grpc/grpc-js";
import { compileHeaders } from "./calls.js";
import { type ScenarioOptions, scenarioFileOf, scenarioOf, withDefaultCalls } from "./default-scenario.js";
import { type Method, methodsByReflection, methodsInProtos } from "./methods.js";
import { withPriorities } from "./priorities.js";
import type { Progress } from "./recorder.js";
import type { Results } from "./results.js";
import { prepareRun } from "./run.js";
import type { Scenario } from "./scenario.js";
import { openTarget, type Target, type TargetOptions } from "./target.js";
import { durationOf } from "./workload.js";

export interface LoadOptions extends ScenarioOptions, TargetOptions {}

/** Whoever watches a run. */
export interface Audience {
  /** Called when the calls are about to start. Its result ends the run early. */
  begin(durationMs: number): AbortSignal;
  progress(atMs: number, progress: Readonly<Progress>): void;
  event(atMs: number, text: string): void;
  /** Called before the target is put back as it was. */
  end(results: Results): void;
}

/** One run of `eropsar load`: finds the scenario and the target, sets the priorities, and calls. */
export async function runSession(options: LoadOptions, audience: Audience): Promise<void> {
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
  try {
    const run = prepared ?? prepare(await reflect(target, scenario));
    const signal = AbortSignal.any([audience.begin(durationOf(scenario)), failure.signal]);
    await withPriorities(target, scenario, async (priorities) => {
      const { sender, name, cluster } = target;
      const live = { onProgress: audience.progress, onEvent: audience.event };
      audience.end(await run({ sender, target: name, cluster, priorities, signal, ...live }));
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
