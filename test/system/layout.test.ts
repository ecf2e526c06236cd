import { readdirSync, readFileSync } from "node:fs";
import { posix } from "node:path";
import { expect, test } from "vitest";
import { packagePath } from "../../src/base/package-path.js";
import { loadedWith } from "../support/imports.js";

/** From the top. docs/design/contributing.md draws the same. */
const ROWS = [
  ["index.ts", "start-replica.ts"],
  ["cli"],
  ["console", "load", "testing", "nest"],
  ["replica"],
  ["priorities", "effects", "workflows", "watches", "sql", "groups", "monitor", "telemetry"],
  ["server", "client"],
  ["driver"],
  ["execution", "service", "state", "storage", "transport"],
  ["agreement", "scheduling", "detection"],
  ["wire", "config", "base"],
];
const REMOVABLE = { effects: "effects", sql: "sql", groups: "group" };

const FILES = readdirSync(packagePath("src"), { recursive: true, withFileTypes: true })
  .filter((entry) => entry.isFile())
  .map(({ parentPath, name }) => posix.relative(packagePath("src"), posix.join(parentPath, name)));
const textOf = (file) => readFileSync(packagePath(`src/${file}`), "utf8");
const IMPORTS = FILES.flatMap((from) =>
  Array.from(textOf(from).matchAll(/(?:from |import\(|import |declare module )"(\.[^"]+)\.js"/g), ([, path]) => ({
    from,
    to: posix.join(posix.dirname(from), `${path}.ts`),
  })),
);

const topOf = (file) => file.split("/")[0];

/** Imports of types count too. Inside a folder, each file and each folder is one node. */
function faultsOf(imports) {
  const faults = [];
  const needs = new Map();
  for (const { from, to } of imports) {
    const [own, other] = [from, to].map((file) => ROWS.findIndex((row) => row.includes(topOf(file))));
    if (own < 0) faults.push(`${topOf(from)} has no row`);
    if (other < own) faults.push(`${from} imports ${to}, which is above it`);
    if ([from, to].map(topOf).sort().join() === "client,server") faults.push(`${from} imports the other interceptor`);
    const depth = from.split("/").findIndex((part, index) => part !== to.split("/")[index]);
    const [a, b] = [from, to].map((file) => file.split("/", depth + 1).join("/"));
    needs.set(a, (needs.get(a) ?? new Set()).add(b));
  }
  const done = new Set();
  const visit = (node, path) => {
    if (path.includes(node)) faults.push(`a cycle: ${[...path.slice(path.indexOf(node)), node].join(" > ")}`);
    else if (!done.has(node)) for (const next of needs.get(node) ?? []) visit(next, [...path, node]);
    done.add(node);
  };
  for (const node of needs.keys()) visit(node, []);
  return faults;
}

test("imports point down, and never in a cycle", () => {
  expect(IMPORTS.length).toBeGreaterThan(1000);
  expect(faultsOf(IMPORTS)).toEqual([]);
});

test.each([
  ["state/run.ts", "effects/table.ts", "which is above it"],
  ["client/link.ts", "server/router.ts", "the other interceptor"],
  ["state/run.ts", "service/module.ts", "a cycle"],
  ["execution/processes/roles.ts", "execution/aside/paces.ts", "a cycle: execution/"],
  ["misc/new.ts", "base/errors.ts", "has no row"],
])("the check can fail: %s importing %s", (from, to, fault) => {
  expect(faultsOf([...IMPORTS, { from, to }]).join("\n")).toContain(fault);
});

test.each(Object.entries(REMOVABLE))("only its command and one line of wiring know of %s", (feature, command) => {
  const outsiders = IMPORTS.filter(({ from, to }) => topOf(to) === feature && topOf(from) !== feature);
  const wiring = outsiders.map(({ from }) => from).filter((from) => from !== `cli/commands/${command}.ts`);
  expect(wiring).toEqual(["replica/features.ts"]);
});

test("no folder holds more than a sixth of the source", () => {
  const linesOf = (files) => files.reduce((lines, file) => lines + textOf(file).split("\n").length, 0);
  const bound = linesOf(FILES) / 6;
  expect(ROWS.flat().filter((top) => linesOf(FILES.filter((file) => topOf(file) === top)) > bound)).toEqual([]);
});

test("eropsar/client loads only the client, and a handler process loads no gRPC server", () => {
  const outside = loadedWith("dist/client/index.js").filter(
    (file) => !/^(dist\/(client|wire|base)\/|node:)/.test(file),
  );
  expect(outside).toEqual(["@grpc/grpc-js"]);
  for (const entry of ["dist/execution/handler-thread.js", "dist/replica/features.js"]) {
    expect(loadedWith(entry)).toContain("better-sqlite3");
    expect(loadedWith(entry).filter((file) => /^(@grpc\/grpc-js|zod|yaml|pino)$/.test(file))).toEqual([]);
  }
});
