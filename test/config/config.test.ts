import { readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { describe, expect, test } from "vitest";
import { UserError } from "../../src/base/errors.js";
import {
  listenAddressOf,
  loadConfig,
  overridableSettings,
  parseConfig,
  replicaOf,
  tlsFilesOf,
} from "../../src/config/config.js";
import { configJsonSchema } from "../../src/config/schema.js";
import { scratchFolder } from "../support/scratch.js";

const MINIMAL = `cluster: shop
service: ./café.mjs
replicas:
  - { id: a, address: "127.0.0.1:7001", peerAddress: "127.0.0.1:7101" }
  - { id: 007, address: "[::1]:7002", peerAddress: "localhost:7102" }
`;

function load(content, env = {}) {
  const folder = scratchFolder({ "c.yaml": content });
  return { folder, config: loadConfig(join(folder, "c.yaml"), env) };
}

test("defaults are filled in, paths are relative to the file, and 007 stays text", () => {
  const { folder, config } = load(MINIMAL);
  expect(config).toMatchObject({
    service: join(folder, "café.mjs"),
    dataDir: join(folder, "data"),
    replicas: [{ id: "a" }, { id: "007" }],
    execution: "isolated",
    deadlineMs: 30_000,
    queue: { requests: 2048, perClient: 1024 },
    priority: { default: 5, interrupt: true },
    detector: { heartbeatMs: 50, timeoutMs: 250 },
    identity: { from: "metadata" },
  });
  expect(parseConfig(config, "/elsewhere")).toEqual(config);
  expect(load(JSON.stringify({ $schema: "schema.json", ...config }, null, "\t")).config).toEqual(config);
});

test.each([
  ["a BOM", Buffer.from(`\uFEFF${MINIMAL}`)],
  ["UTF-16", Buffer.from(`\uFEFF${MINIMAL}`, "utf16le")],
  ["CRLF", MINIMAL.replaceAll("\n", "\r\n")],
  ["Windows-1252", Buffer.from(MINIMAL, "latin1")],
  ["stray spaces, empty rows and a title", `# Our shop\n\n${MINIMAL.replaceAll("\n", "  \n\n")}`],
  ["no-break spaces as indentation", MINIMAL.replaceAll("  -", "\u00a0\u00a0-")],
])("a file with %s reads like a clean one", (_, content) => {
  const { folder, config } = load(content);
  expect(config.service).toBe(join(folder, "café.mjs"));
  expect(config.replicas.map(({ id }) => id)).toEqual(["a", "007"]);
});

describe("a wrong configuration names the file, the line, the key and the fix", () => {
  test.each([
    [`${MINIMAL}DataDir: x`, 'c.yaml:6: DataDir: unknown key; did you mean "dataDir"?'],
    [`${MINIMAL}queue:\n  reqests: 3`, 'c.yaml:7: queue.reqests: unknown key; did you mean "requests"?'],
    [`${MINIMAL}execution: inlin`, 'c.yaml:6: execution: "inlin" is not allowed; did you mean "inline"?'],
    [`${MINIMAL}deadlineMs: 30s`, 'c.yaml:6: deadlineMs: write a number, not "30s"'],
    [`${MINIMAL}priority: { default: 10 }`, "c.yaml:6: priority.default: use at most 9, not 10"],
    [`${MINIMAL}cluster: other`, "c.yaml:6: this key is given twice"],
    [`${MINIMAL}queue:\n\trequests: 3`, "c.yaml:7: a tab indents this line"],
    [`${MINIMAL}listenHost: 0.0.0.0`, "c.yaml:6: listenHost: 0.0.0.0 is beyond loopback and there is no TLS; add tls"],
    [`${MINIMAL}identity: { from: certificate }`, "c.yaml:6: identity.from: certificates need TLS"],
    [`${MINIMAL}identity: { from: token }`, "add identity.tokensFile"],
    [`${MINIMAL}identity: { tokensFile: t }`, "tokens are not checked"],
    [`${MINIMAL}priority: { query: x, file: y }`, "remove either query or file"],
    [`${MINIMAL}queue: { requests: 2, perClient: 3 }`, "queue.perClient: use at most queue.requests"],
    [`${MINIMAL}detector: { heartbeatMs: 500 }`, "make timeoutMs (250) longer than heartbeatMs (500)"],
    [`${MINIMAL}starvationGuard: {}`, "give afterMs, afterDisplacements or both"],
    [MINIMAL.replace("007", "A"), "c.yaml:5: replicas[1].id: replicas[0] has this id too"],
    [MINIMAL.replace("007", "../b"), "c.yaml:5: replicas[1].id: use up to 63 letters"],
    [MINIMAL.replace("7102", "7001"), "c.yaml:5: replicas[1].peerAddress: localhost:7001 is already the address of"],
    [MINIMAL.replace("[::1]", "::1"), "c.yaml:5: replicas[1].address: write host:port"],
    [MINIMAL.replace("7001", "70001"), "c.yaml:4: replicas[0].address: write host:port"],
    [MINIMAL.replace("localhost", "db.example.com"), "c.yaml:5: replicas[1].peerAddress: db.example.com is beyond"],
    [MINIMAL.replace("cluster: shop\n", ""), "c.yaml:1: cluster: missing; add it as text"],
    ["cluster: shop\nreplicas: []", "c.yaml:2: replicas: list at least 1"],
    [`Our shop\n${MINIMAL}`, "start a title or comment with #"],
    ["", "c.yaml:1: found no settings"],
  ])("case %#", (content, message) => {
    expect(() => load(content)).toThrow(UserError);
    expect(() => load(content)).toThrow(message);
  });

  test("a missing file", () => {
    expect(() => loadConfig("nowhere.yaml")).toThrow("nowhere.yaml: there is no such file");
  });
});

test("the environment overrides the file, and is blamed for its own mistakes", () => {
  const { config } = load(MINIMAL, {
    EROPSAR_CLUSTER: "007",
    EROPSAR_DATA_DIR: "here",
    EROPSAR_QUEUE_REQUESTS: "9",
    EROPSAR_LISTEN_HOST: "::",
    EROPSAR_TLS_CA: "/ca.pem",
    EROPSAR_TLS_CERT: "/{id}.pem",
    EROPSAR_TLS_KEY: "/{id}.key",
    EROPSAR_VOTING: "",
  });
  expect(config).toMatchObject({ cluster: "007", dataDir: resolve("here"), queue: { perClient: 5 }, voting: false });
  expect(tlsFilesOf(config, "a")).toEqual({ ca: "/ca.pem", cert: "/a.pem", key: "/a.key" });
  expect(listenAddressOf(config, replicaOf(config, "a").address)).toBe("[::]:7001");
  expect(() => load(MINIMAL, { EROPSAR_VOTING: "maybe" })).toThrow("EROPSAR_VOTING: voting: write true or false");
});

test("no two settings share a variable", () => {
  const variables = [...overridableSettings().map(({ variable }) => variable), "EROPSAR_CONFIG"];
  expect(new Set(variables).size).toBe(variables.length);
});

test("config/schema.json is current (npm run schema)", () => {
  expect(JSON.parse(readFileSync("config/schema.json", "utf8"))).toEqual(configJsonSchema());
});
