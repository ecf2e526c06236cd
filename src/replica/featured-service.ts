import { packagePath } from "../base/package-path.js";
import type { Config } from "../config/schema.js";
import type { Feature } from "../server/feature.js";
import type { DryRunOptions, Inspect } from "../service/dry-run.js";
import { loadServiceWith, type Service } from "../service/load-service.js";
import type { ServiceModule } from "../service/module.js";
import * as features from "./features.js";

export const FEATURES: { readonly path: string; readonly all: readonly Feature[] } = {
  path: packagePath("dist/replica/features.js"),
  all: Object.values(features),
};

/** Loads a service module with every feature, and with a configuration, checks the two against each other. */
export async function loadService(
  source: string | ServiceModule,
  options: DryRunOptions & { readonly config?: Config } = {},
): Promise<Service> {
  const { config } = options;
  const inspect: Inspect = (db) => {
    for (const feature of FEATURES.all) if (config !== undefined) feature.inspect?.(config, db);
  };
  let service = await loadServiceWith(FEATURES, source, { ...options, inspect });
  for (const feature of FEATURES.all) service = (await feature.complete?.(service, config)) ?? service;
  return service;
}
