import { readFileSync, writeFileSync } from "node:fs";
import { table } from "./figures.js";

const between = (name) => new RegExp(`(?<=<!-- bench:${name} -->\\n)[^]*?(?=<!-- /bench:${name} -->)`);

/** One line for each command that the page's tables come from, after the sections that it measured. */
function sourcesAfter(written, sections, provenance) {
  const sourceOf = new Map();
  for (const [, names, source] of written.matchAll(/^- ([\w, ]+): (.*)/gm)) {
    for (const name of names.split(", ")) sourceOf.set(name, source);
  }
  for (const name of sections) sourceOf.set(name, provenance);
  const namesOf = (source) => [...sourceOf.keys()].filter((name) => sourceOf.get(name) === source);
  return [...new Set(sourceOf.values())].map((source) => `- ${namesOf(source).join(", ")}: ${source}`).join("\n");
}

/** Rewrites the tables of the sections that ran. A target that was not measured keeps the line it has. */
export function writeDocs(file, tables, targets, provenance) {
  let text = readFileSync(file, "utf8");
  const replace = (name, content) => {
    if (!between(name).test(text)) throw new Error(`${file} has no markers for bench:${name}`);
    text = text.replace(between(name), () => `\n${content}\n\n`);
  };
  for (const [name, rows] of Object.entries(tables)) replace(name, table(rows));
  replace("sources", sourcesAfter(between("sources").exec(text)?.[0] ?? "", Object.keys(tables), provenance));
  const lines = (between("targets").exec(text)?.[0] ?? "").split("\n");
  const written = lines.map((line) => line.split("|").map((cell) => cell.trim()));
  const merged = targets.map((row) => {
    const cells = row.Verdict === "not run" && written.find(([, measure]) => measure === row.Measure);
    return cells ? { ...row, Measured: cells[2], Verdict: cells[4] } : row;
  });
  replace("targets", table(merged));
  writeFileSync(file, text);
}
