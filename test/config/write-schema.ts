import { writeFileSync } from "node:fs";
import { packagePath } from "../../src/base/package-path.js";
import { configJsonSchema } from "../../src/config/schema.js";

writeFileSync(packagePath("config/schema.json"), `${JSON.stringify(configJsonSchema(), null, 2)}\n`);
