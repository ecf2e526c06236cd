import type { Command } from "commander";
import { z } from "zod";
import { UserError } from "../../base/errors.js";
import { loadConfig } from "../../config/config.js";
import { SettingsFile } from "../../config/document.js";
import { loadService } from "../../replica/featured-service.js";
import { networkWarning } from "../../service/handlers/network-use.js";
import { type CheckedCall, type CheckResult, checkService } from "../../testing/determinism-check.js";
import { addCommand, EXIT_FAILURE, type Flags, formatTable, print, printable } from "../command.js";
import { adviceOnState } from "../id-packages.js";

const samplesSchema = z.strictObject({
  calls: z
    .array(z.strictObject({ method: z.string(), request: z.unknown().optional(), clientId: z.string().optional() }))
    .min(1),
});

export function register(program: Command): void {
  const summary = "run the service twice, with rollbacks, and name a method that is not deterministic";
  addCommand(
    program,
    "check",
    summary,
    "eropsar check samples.yaml --config shop.yaml",
    "eropsar check --service service.mjs",
  )
    .argument("[samples]", "YAML or JSON with calls: [{ method, request, clientId }]; by default, empty requests")
    .withConfig()
    .option("--service <file>", "a service module to check in place of the configuration's")
    .withJson()
    .action(async (file: string | undefined, options: Flags & { service?: string }) => {
      const samples = file === undefined ? undefined : new SettingsFile(file).check(samplesSchema).calls;
      const config = options.service === undefined ? loadConfig(options.config) : undefined;
      const source = options.service ?? config?.service;
      if (source === undefined) throw new UserError(`${options.config} names no service; give one with --service`);
      const initialState = config?.initialState;
      const service = await loadService(source, { initialState });
      const result = await checkService(service, samples, { isolated: config?.execution !== "inline", initialState });
      print(options, result, () => describe(result, source));
      // The service may have left timers or sockets open.
      process.stdout.write("", () => process.exit(result.deterministic ? 0 : EXIT_FAILURE));
    });
}

function describe({ calls, unchecked }: CheckResult, source: string): string {
  const rows = calls.map(({ method, code, details, differs }) => [
    method,
    differs === "network" ? "USES THE NETWORK" : differs ? "DIFFERS" : "same",
    code === 0 ? "" : `status ${code}: ${details}`,
  ]);
  const skipped = unchecked.length > 0 ? [`no sample calls ${unchecked.join(", ")}`] : [];
  return [formatTable(rows), ...skipped, ...verdict(calls.at(-1), source)].join("\n");
}

function verdict(last: CheckedCall | undefined, source: string): string[] {
  if (last?.differs === undefined) return ["every reply and state was the same in both runs"];
  if (last.differs === "network") return [networkWarning(last.method)];
  const what = last.differs === "reply" ? "gave different replies" : "left different states";
  return [
    `${last.method} is not deterministic: it ${what}`,
    ...(last.replies ?? []).map((reply) => `  ${printable(JSON.stringify(reply).slice(0, 500))}`),
    ...adviceOnState(source),
  ];
}
