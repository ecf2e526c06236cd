import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Command } from "commander";

export function* everyCommand(parent, prefix) {
  for (const command of parent.commands) {
    yield [`${prefix} ${command.name()}`, command];
    yield* everyCommand(command, `${prefix} ${command.name()}`);
  }
}

export async function programOf(root) {
  const program = new Command("eropsar");
  for (const file of readdirSync(join(root, "dist/cli/commands")).filter((name) => name.endsWith(".js"))) {
    (await import(join(root, "dist/cli/commands", file))).register?.(program);
  }
  return program;
}

/** What a program or a script may use of the package that is built in `root`, by import path and by command. */
export async function surfaceOf(root) {
  const surface = {};
  const { exports } = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
  for (const path of Object.keys(exports).filter((key) => !key.endsWith(".json"))) {
    const entry = join(root, "dist", path, "index");
    const values = Object.keys(await import(`${entry}.js`));
    const declared = readFileSync(`${entry}.d.ts`, "utf8").matchAll(/^export (?:type )?\{([^}]*)\}/gm);
    const names = [...declared].flatMap(([, list]) =>
      list.split(",").flatMap((item) => item.match(/\w+(?=\s*$)/) ?? []),
    );
    const types = names.filter((name) => !values.includes(name)).map((name) => `type ${name}`);
    surface[join("eropsar", path)] = [...values, ...types].sort();
  }
  for (const [name, command] of everyCommand(await programOf(root), "$ eropsar")) {
    const flags = command.options.flatMap(({ short, long, envVar }) => [short, long, envVar].filter(Boolean));
    surface[name] = [...command.registeredArguments.map((_, index) => `argument ${index + 1}`), ...flags];
  }
  return surface;
}
