import { readFileSync, writeFileSync } from "node:fs";
import { table } from "./figures.js";

const between = (name) => new RegExp(`(?<=<!-- bench:${name} -->\\n)[^]*?(?=<!-- /bench:${name} -->)`);

/** Rewrites the tables of the sections that ran. A target that was not measured keeps the line it has. */
export function writeDocs(file, tables, targets, provenance) {
  let text = readFileSync(file, "utf8");
  const replace = (name, content) => {
    if (!between(name).test(text)) throw new Error(`${file} has no markers for bench:${name}`);
    text = text.replace(between(name), () => `\n${content}\n\n`);
  };
  for (const [name, rows] of Object.entries(tables)) replace(name, `${table(rows)}\n\n${provenance}`);
  const lines = (between("targets").exec(text)?.[0] ?? "").split("\n");
  const written = lines.map((line) => line.split("|").map((cell) => cell.trim()));
  const merged = targets.map((row) => {
    const cells = row.Verdict === "not run" && written.find(([, measure]) => measure === row.Measure);
    return cells ? { ...row, Measured: cells[2], Verdict: cells[4] } : row;
  });
  replace("targets", table(merged));
  writeFileSync(file, text);
}
