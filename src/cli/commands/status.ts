import type { Command } from "commander";
import { adminOf, type Survey } from "../../replica/admin/client.js";
import { addCommand, EXIT_FAILURE, type Flags, formatTable, print, printable } from "../command.js";

export function register(program: Command): void {
  addCommand(
    program,
    "status",
    "show each replica; exit 0 when a majority is ready",
    "eropsar status --config shop.yaml",
  )
    .withConfig()
    .withJson()
    .action(showStatus);
}

async function showStatus(options: Flags): Promise<void> {
  const surveys = await adminOf(options).survey();
  const replicas = surveys.map(({ id, status }) => ({
    id,
    reachable: status !== undefined,
    ready: status?.ready ?? false,
    coordinator: status?.coordinator === id,
    lep: status?.lep ?? 0,
    gep: status?.gep ?? 0,
    problems: status?.problems.length ? status.problems : undefined,
  }));
  const voters = surveys.filter((survey) => !isLearner(survey.id, surveys));
  const hasMajority = voters.filter(({ status }) => status?.ready).length > voters.length / 2;
  print(options, { replicas }, () => {
    const rows = surveys.map(({ id, status }) => [id, stateOf(id, surveys), status?.lep ?? "", status?.gep ?? ""]);
    return [formatTable([["REPLICA", "STATE", "LEP", "GEP"], ...rows]), ...problemsOf(surveys)].join("\n\n");
  });
  for (const survey of surveys) if (survey.status === undefined) console.error(survey.error);
  if (hasMajority) return;
  console.error("no majority is ready");
  process.exitCode = EXIT_FAILURE;
}

/** Each once, after the replicas that have it. */
function problemsOf(surveys: readonly Survey[]): string[] {
  return [...new Set(surveys.flatMap(({ status }) => status?.problems ?? []))].map((problem) => {
    const ids = surveys.filter(({ status }) => status?.problems.includes(problem)).map(({ id }) => id);
    return `${ids.join(", ")}: ${printable(problem)}`;
  });
}

function isLearner(id: string, surveys: readonly Survey[]): boolean {
  return surveys.some(
    ({ status }) => status?.ready && status.members.some((member) => member.id === id && !member.voter),
  );
}

function stateOf(id: string, surveys: readonly Survey[]): string {
  const status = surveys.find((survey) => survey.id === id)?.status;
  if (status === undefined) return "unreachable";
  if (status.frozen) return "frozen";
  if (status.repairing) return "repairing";
  if (status.coordinator === "") return "no majority";
  if (!status.ready || isLearner(id, surveys)) return "catching up";
  return status.coordinator === id ? "coordinator" : "ready";
}
