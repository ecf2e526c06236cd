import { expect, test } from "vitest";
import { packagePath } from "../../../src/base/package-path.js";
import { surfaceOf } from "./surface.js";
import released from "./surface.json" with { type: "json" };

const missingFrom = (surface) =>
  Object.entries(released).flatMap(([owner, names]) =>
    owner in surface
      ? names.filter((name) => !surface[owner].includes(name)).map((name) => `${owner}: ${name}`)
      : owner,
  );

test("every released export, command and flag is still there", async () => {
  const surface = await surfaceOf(packagePath("."));
  expect(missingFrom(surface)).toEqual([]);

  const { "$ eropsar sql": _, ...less } = { ...surface, "$ eropsar serve": ["-c", "--config", "EROPSAR_CONFIG"] };
  expect(missingFrom(less)).toEqual(expect.arrayContaining(["$ eropsar sql", "$ eropsar serve: --join"]));
});
