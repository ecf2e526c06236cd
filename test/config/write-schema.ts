// npm run schema: writes what derives from src/config/schema.ts.
import { readFileSync, writeFileSync } from "node:fs";
import { packagePath } from "../../src/base/package-path.js";
import { configJsonSchema } from "../../src/config/schema.js";

function rowsOf(schema, key, required) {
  const choices = schema.enum ? ` One of ${schema.enum.map((choice) => `\`${choice}\``).join(", ")}.` : "";
  const given = ["string", "number", "boolean"].includes(typeof schema.default) ? `\`${schema.default}\`` : "";
  const meaning = `${schema.description}${choices}`.replace(/\S*[<{]\S*[>}]/g, "`$&`");
  const own = schema.description ? [`| \`${key}\` | ${required ? "required" : given} | ${meaning} |`] : [];
  const inner = schema.items ?? schema;
  const prefix = schema.items ? `${key}[].` : key && `${key}.`;
  const alwaysThere = required || key === "";
  const children = Object.entries(inner.properties ?? {});
  return [
    ...own,
    ...children.flatMap(([name, child]) => rowsOf(child, prefix + name, alwaysThere && inner.required?.includes(name))),
  ];
}

const schema = configJsonSchema();
writeFileSync(packagePath("config/schema.json"), `${JSON.stringify(schema, null, 2)}\n`);

const page = packagePath("docs/reference/configuration.md");
const table = ["| Key | Default | Meaning |", "|---|---|---|", ...rowsOf(schema, "", false)].join("\n");
const between = /(?<=<!-- settings -->\n)[\s\S]*(?=<!-- \/settings -->)/;
writeFileSync(
  page,
  readFileSync(page, "utf8").replace(between, () => `${table}\n`),
);
