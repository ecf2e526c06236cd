import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";
import { formatTable } from "../../src/cli/command.js";
import { everyCommand, programOf } from "../system/release/surface.js";

const eropsar = (...args) => spawnSync(process.execPath, ["dist/cli/main.js", ...args], { encoding: "utf8" });

test("every command is listed, and its help has an example of it", async () => {
  const program = await programOf(process.cwd());
  const listing = eropsar("--help");
  expect(listing.status).toBe(0);
  for (const command of program.commands) expect(listing.stdout).toMatch(new RegExp(`^  ${command.name()} `, "m"));
  for (const [name, command] of everyCommand(program, "eropsar")) {
    let help = "";
    command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
    expect(help, name).toMatch(new RegExp(`^Examples?:\\n[^]*\\$ .*${name}\\b`, "m"));
  }
});

test("wrong usage exits with 2", () => {
  const result = eropsar("--frobnicate");
  expect(result).toMatchObject({ status: 2, stdout: "" });
  expect(result.stderr).toContain("unknown option '--frobnicate'");
});

test("a table sends none of a user's control characters to the terminal", () => {
  expect(
    formatTable([
      ["client", "priority"],
      ["\x1b[2J", 1],
    ]),
  ).toBe("client   priority\n\\x1b[2J  1");
});
