import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";

const FENCED = /^ *```(\w*)\n(.*?)^ *```$/gms;
/** `[text](target)`, `[label]: target`, and HTML's `href` and `src`. */
const LINK = /\]\(\s*<?([^\s)>]+)|^\[[^\]]+\]:\s+<?([^\s>]+)|\b(?:href|src)="([^"]+)"/gm;

export function codeBlocksOf(file) {
  return [...readFileSync(file, "utf8").matchAll(FENCED)].map(([, language, text]) => ({ language, text }));
}

export function pagesUnder(folder) {
  return readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const path = join(folder, entry.name);
    if (entry.isDirectory()) return entry.name === "node_modules" ? [] : pagesUnder(path);
    return path.endsWith(".md") ? [path] : [];
  });
}

const proseOf = (page) => readFileSync(page, "utf8").replace(FENCED, "");

/** The relative links of a page, each with the file that it leads to. */
export function linksOf(page) {
  const found = proseOf(page)
    .replace(/`[^`\n]*`/g, "")
    .matchAll(LINK);
  const targets = [...found].map(([, inline, defined, html]) => inline ?? defined ?? html);
  return targets
    .filter((target) => !/^[a-z]+:/.test(target))
    .map((target) => {
      const [path, anchor] = decodeURIComponent(target).split("#");
      return { target, anchor, file: path === "" ? page : join(dirname(page), path) };
    });
}

/** As GitHub makes them: a repeated heading gets a number. */
function anchorsOf(page) {
  const slugs = [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/\]\([^)]*\)|[^\p{L}\p{N}_ -]/gu, "")
      .replaceAll(" ", "-"),
  );
  return slugs.map((slug, at) => {
    const earlier = slugs.slice(0, at).filter((other) => other === slug).length;
    return earlier === 0 ? slug : `${slug}-${earlier}`;
  });
}

/** The links that lead out of `root`, to no file, or to no heading. */
export function brokenLinks(root, pages) {
  const leadsSomewhere = ({ file, anchor }) =>
    !relative(root, file).startsWith("..") &&
    existsSync(file) &&
    (anchor === undefined || (file.endsWith(".md") && anchorsOf(file).includes(anchor)));
  return pages.flatMap((page) =>
    linksOf(page).flatMap((link) => (leadsSomewhere(link) ? [] : [`${relative(root, page)}: ${link.target}`])),
  );
}
