import { spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { SHORT_LIVED } from "../support/node-flags.js";
import { freePort } from "../support/ports.js";
import { scratchFolder } from "../support/scratch.js";
import { codeBlocksOf } from "./markdown.js";

const blocks = codeBlocksOf("docs/tutorial.md");
const INSTALL = /^npm install (.*)$/m;
const END_OF_BLOCK = "=== end of block";

/** What `npm install` would leave, without a registry: the packages that it names, and no others. */
function installed(packages) {
  const command = [process.execPath, ...SHORT_LIVED, resolve("dist/cli/main.js")].map((word) => `'${word}'`).join(" ");
  const folder = scratchFolder({ ".bin/eropsar": `#!/bin/sh\nexec ${command} "$@"\n` });
  chmodSync(join(folder, ".bin/eropsar"), 0o755);
  for (const name of packages) {
    const [source, link] = name.startsWith("git+") ? [".", "eropsar"] : [join("node_modules", name), name];
    mkdirSync(dirname(join(folder, link)), { recursive: true });
    symlinkSync(resolve(source), join(folder, link));
  }
  return folder;
}

/** A reader types each `sh` block, sees each `text` block, and saves any other under the name on its first line. */
function typed({ language, text }) {
  if (language === "text") return "";
  if (language !== "sh") return `cat > ${/^(?:\/\/|#) (\S+)\n/.exec(text)[1]} <<'FILE'\n${text}FILE\n`;
  const commands = text.replace(INSTALL, (_, names) => `ln -s '${installed(names.split(" "))}' node_modules`);
  return `${commands}echo '${END_OF_BLOCK}'\n`;
}

test("the tutorial's files and commands print what it says", async () => {
  let script = blocks.map(typed).join("");
  for (const port of new Set(script.match(/:7\d{3}"/g))) script = script.replaceAll(port, `:${await freePort()}"`);
  const shell = spawn("sh", ["-ec", script], {
    cwd: scratchFolder(),
    detached: true,
    stdio: ["ignore", "pipe", "pipe"],
  });
  onTestFinished(() => {
    try {
      process.kill(-shell.pid, "SIGKILL");
    } catch {
      // The tutorial has stopped its replicas itself.
    }
  });
  const [stdout, stderr, [code]] = await Promise.all([text(shell.stdout), text(shell.stderr), once(shell, "close")]);
  expect(code, stdout + stderr).toBe(0);

  const shown = blocks.flatMap(({ language }, at) => {
    const next = blocks[at + 1];
    return language === "sh" ? [next?.language === "text" ? next.text : ""] : [];
  });
  // The first block prints only what npm says.
  expect(stdout.split(`${END_OF_BLOCK}\n`).slice(1, -1)).toEqual(shown.slice(1));
  expect(stdout).toContain("order 5");
});

test("the README's code is taken from the tutorial", () => {
  const linesOf = (code) => code.split("\n").map((line) => line.trim());
  const tested = linesOf(readFileSync("docs/tutorial.md", "utf8"));
  const shown = codeBlocksOf("README.md").flatMap(({ language, text }) => (language === "js" ? linesOf(text) : []));
  expect(shown).not.toEqual([]);
  expect(shown.filter((line) => !tested.includes(line))).toEqual([]);
});
