import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { expect, test } from "vitest";
import { scratchFolder } from "../support/scratch.js";
import { brokenLinks, linksOf, pagesUnder } from "./markdown.js";

const root = resolve(".");

test("every relative link leads to a file and a heading", () => {
  const pages = [resolve("README.md"), ...pagesUnder(resolve("docs")), ...pagesUnder(resolve("examples"))];
  expect(pages).toEqual(
    expect.arrayContaining(["docs/guides/services.md", "examples/shop/README.md"].map((page) => resolve(page))),
  );
  expect(brokenLinks(root, pages)).toEqual([]);
});

test("the index lists every page", () => {
  const index = resolve("docs/README.md");
  const listed = [index, ...linksOf(index).map(({ file }) => file)];
  expect(pagesUnder(resolve("docs")).filter((page) => !listed.includes(page))).toEqual([]);
});

test("the check finds each kind of broken link, and no other", () => {
  const folder = scratchFolder({
    "deep/other.md":
      "# Other\n\n## `call.context`, again\n\n## Twice\n\n## Twice\n\n```sh\n# comment\n```\n\n[up](../page.md#page)\n",
    "chart.svg": "",
    "page.md": `# Page
[a](deep/other.md#callcontext-again) [b](deep/other.md#twice-1) [c](#page) [d](deep) ![e](chart.svg "A chart")
[f](https://example.com/gone.md) \`[g](in-code.md)\`
[file](gone.md) [heading](deep/other.md#gone) [own](#other) [in a block](deep/other.md#comment)
[third](deep/other.md#twice-2) ![over two
lines](gone.png) <img src="gone.svg"> [outside](..)

[label]: deep/gone.md
`,
  });
  const broken = [
    "gone.md",
    "deep/other.md#gone",
    "#other",
    "deep/other.md#comment",
    "deep/other.md#twice-2",
    "gone.png",
    "gone.svg",
    "..",
    "deep/gone.md",
  ];
  expect(brokenLinks(folder, pagesUnder(folder))).toEqual(broken.map((target) => `page.md: ${target}`));
});

test("the pages that code and messages name exist", () => {
  const pattern = "docs/[a-z/-]*[a-z]\\.(md|svg)";
  const named = execFileSync("git", ["grep", "-ohE", pattern, "--", ".", ":!test/release"], { encoding: "utf8" });
  expect(
    named
      .trim()
      .split("\n")
      .filter((page) => !existsSync(join(root, page))),
  ).toEqual([]);
});
