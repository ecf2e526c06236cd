import { spawnSync } from "node:child_process";

/** What some tests need besides Node, each with a command that succeeds where it is there. */
const NEEDS = [
  {
    what: "Chromium",
    probe: "command -v chromium",
    tests: ["console/console", "monitor/console", "load/any-server", "workflows/cluster"],
  },
  { what: "protoc", probe: "command -v protoc", tests: ["client/generated", "load/any-server"] },
  { what: "promtool", probe: "command -v promtool", tests: ["telemetry/telemetry"] },
  { what: "h2load", probe: "command -v h2load", tests: ["system/benchmark"] },
  { what: "openssl", probe: "command -v openssl", tests: ["server/identity"] },
  { what: "systemd-analyze", probe: "command -v systemd-analyze", tests: ["system/deploy/deploy"] },
  {
    what: "Debian's python3-grpcio, python3-protobuf and protoc",
    probe: "command -v protoc && /usr/bin/python3 -c 'import grpc, google.protobuf'",
    tests: ["client/python", "server/standard-services", "server/descriptors", "execution/replicas", "monitor/agent"],
  },
  {
    what: "network namespaces, iproute2 and nftables",
    probe: "unshare -rmn sh -c 'ip link && nft list ruleset'",
    tests: ["system/chaos/chaos", "system/deploy/deploy", "monitor/domain", "transport/partitions"],
  },
];

/** The test files that this machine cannot run. In CI there are none: what is missing there must fail. */
export function unrunnableTests() {
  if (process.env.CI === "true") return [];
  const missing = NEEDS.filter(({ probe }) => spawnSync("sh", ["-c", probe]).status !== 0);
  for (const { what, tests } of missing) console.warn(`Left out for lack of ${what}: ${tests.join(", ")}`);
  return missing.flatMap(({ tests }) => tests.map((name) => `test/${name}.test.ts`));
}
