import { UserError } from "../base/errors.js";
import type { FeatureInTest, TestHost } from "../server/feature.js";
import { Code } from "../wire/call.js";
import { boundedJson, resultCall } from "./recording.js";

interface Row {
  readonly key: string;
  readonly name: string;
  readonly priority: number;
  readonly payload: string;
}

/** In a unit test no effect runs. The test looks at them, and says what each came to. */
export function captureEffects(host: TestHost): FeatureInTest {
  const select = host.db.prepare<[], Row>("SELECT * FROM _eropsar_effects ORDER BY name, payload");
  /** The table does not know which came first. */
  const unfinished = new Map<string, Row>();
  return {
    settle() {
      const rows = new Map(select.all().map((row) => [row.key, row]));
      for (const key of unfinished.keys()) if (!rows.has(key)) unfinished.delete(key);
      for (const [key, row] of rows) unfinished.set(key, row);
    },
    methods: {
      effects: () =>
        [...unfinished.values()].map(({ name, key, payload }) => ({ name, key, payload: JSON.parse(payload) })),
      async finishEffect(key: string, result: unknown) {
        const row = unfinished.get(key);
        if (row === undefined) throw new UserError(`no unfinished effect has the key ${JSON.stringify(key)}`);
        const { outcome } = await host.order(resultCall({ key, result: boundedJson(result, "the result") }), row);
        if (outcome.code !== Code.ok) throw new UserError(`onResult of ${row.name} failed: ${outcome.details}`);
      },
    },
  };
}
