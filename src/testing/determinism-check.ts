import { randomBytes } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { UserError } from "../base/errors.js";
import type { MethodInfo, Service } from "../service/load-service.js";
import { importState } from "../state/initial-state.js";
import { digestCall, migrateCall } from "../state/system-methods.js";
import { type Call, Code, type Outcome } from "../wire/call.js";
import { callOf, methodNamed, nameOf } from "./sample-calls.js";
import { type Step, Trial } from "./trial.js";

export interface SampleCall {
  /** "package.Service/Method", or the method's name alone where that is unique. */
  readonly method: string;
  /** A list for a client stream. */
  readonly request?: unknown;
  readonly clientId?: string;
}

export interface CheckResult {
  readonly deterministic: boolean;
  /** Up to and including the first call that differs; what follows it proves nothing. */
  readonly calls: readonly CheckedCall[];
  /** Methods that no sample calls. */
  readonly unchecked: readonly string[];
}

export interface CheckedCall {
  readonly method: string;
  readonly code: number;
  readonly details: string;
  /** "network": the handler reached outside, which every replica and every re-run would do again. */
  readonly differs?: "reply" | "state" | "network";
  /** The two replies that differ. */
  readonly replies?: readonly unknown[];
}

export interface CheckOptions {
  readonly isolated?: boolean;
  readonly initialState?: string;
}

interface Sample extends Step {
  readonly method: MethodInfo;
}

/**
 * Runs the samples on two new states. On one each call runs once. On the other it is first run and undone twice,
 * as when more urgent calls overtake it. Without samples, each method is called with an empty request.
 */
export async function checkService(
  service: Service,
  sampleCalls?: readonly SampleCall[],
  { isolated = service.modulePath !== undefined, initialState }: CheckOptions = {},
): Promise<CheckResult> {
  const methods = service.methods.filter(({ local }) => local === undefined);
  const [seed, time] = [randomBytes(16), Date.now()];
  let serial = 0;
  const step = (call: Call, clientId = ""): Step => ({
    call,
    circumstances: { serial: ++serial, clientId, priority: 5, time: time + serial, seed },
  });
  const migrations = service.migrations.map((sql, index) => step(migrateCall({ index, sql })));
  const samples = (sampleCalls ?? methods.map(({ path }): SampleCall => ({ method: path }))).map((sample) => {
    const method = methodNamed(methods, sample.method, "a sample");
    return { method, ...step(callOf(method, sample.request), sample.clientId) };
  });

  const folder = mkdtempSync(join(tmpdir(), "eropsar-"));
  const trials: Trial[] = [];
  async function startTrial(name: string): Promise<Trial> {
    if (initialState !== undefined) await importState(initialState, join(folder, name), service);
    const trial = await Trial.start(service, join(folder, name), isolated);
    trials.push(trial);
    for (const migration of migrations) {
      const { code, details } = await trial.run(migration);
      if (code !== Code.ok) throw new UserError(details);
      await trial.commit();
    }
    return trial;
  }

  try {
    const [calm, shaken] = [await startTrial("calm.db"), await startTrial("shaken.db")];
    const calls: CheckedCall[] = [];
    for (const sample of samples) {
      calls.push(await compare(calm, shaken, sample, step(digestCall())));
      if (calls.at(-1)?.differs) break;
    }
    const unchecked = methods.filter((method) => samples.every((sample) => sample.method !== method)).map(nameOf);
    return { deterministic: calls.every(({ differs }) => !differs), calls, unchecked };
  } finally {
    await Promise.all(trials.map((trial) => trial.close()));
    rmSync(folder, { recursive: true, force: true });
  }
}

async function compare(calm: Trial, shaken: Trial, sample: Sample, digest: Step): Promise<CheckedCall> {
  const { method } = sample;
  const run = (trial: Trial): Promise<Outcome> => (method.readOnly ? trial.read(sample) : trial.run(sample));
  const expected = await run(calm);
  const checked = { method: nameOf(method), code: expected.code, details: expected.details };
  for (let rollbacksLeft = 2; rollbacksLeft >= 0; rollbacksLeft--) {
    if (calm.usedNetwork) return { ...checked, differs: "network" };
    const outcome = await run(shaken);
    if (!isDeepStrictEqual({ ...outcome, log: [] }, { ...expected, log: [] })) {
      return { ...checked, differs: "reply", replies: [expected, outcome].map((each) => readable(method, each)) };
    }
    if (rollbacksLeft > 0) shaken.rollBack();
  }
  const [one, other] = await Promise.all([calm.digest(digest), shaken.digest(digest)]);
  if (calm.usedNetwork) return { ...checked, differs: "network" };
  return one === other ? checked : { ...checked, differs: "state" };
}

function readable(method: MethodInfo, { code, details, messages, headers, trailers }: Outcome): unknown {
  const metadata = [...headers, ...trailers].map(({ key, value }) => `${key}: ${value.toString("latin1")}`);
  return { code, details, messages: messages.map((message) => method.responseDeserialize(message)), metadata };
}
