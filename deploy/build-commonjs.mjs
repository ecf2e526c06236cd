// The last step of `npm run build`: dist/commonjs, for a Node or a TypeScript that cannot require an ES module.
import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, relative } from "node:path";
import { build } from "esbuild";

const OUT = "dist/commonjs";
const { exports } = JSON.parse(readFileSync("package.json", "utf8"));
const entryPoints = Object.values(exports).flatMap((entry) => entry.import?.default ?? []);
const common = { platform: "node", target: "node20.15", outdir: OUT, outbase: "dist" };

/** Each copy takes itself for its original, so that packaged files, threads and processes are found as ever. */
const asOriginal = {
  name: "as-original",
  setup(bundler) {
    bundler.onLoad({ filter: /\.js$/ }, ({ path }) => {
      const original = JSON.stringify(relative(dirname(`${OUT}/${relative("dist", path)}`), path));
      const url = `require("node:url").pathToFileURL(require("node:path").join(__dirname, ${original})).href`;
      return { contents: readFileSync(path, "utf8").replaceAll("import.meta.url", url) };
    });
  },
};

rmSync(OUT, { recursive: true, force: true });
const trace = { bundle: true, packages: "external", format: "esm", write: false, metafile: true };
const reached = Object.keys((await build({ ...common, ...trace, entryPoints })).metafile.inputs);
await build({ ...common, entryPoints: reached, format: "cjs", plugins: [asOriginal] });
for (const file of readdirSync("dist", { recursive: true })) {
  if (file.endsWith(".d.ts") && !file.startsWith("commonjs")) cpSync(`dist/${file}`, `${OUT}/${file}`);
}
writeFileSync(`${OUT}/package.json`, '{ "type": "commonjs" }\n');
