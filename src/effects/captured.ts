import { UserError } from "../base/errors.js";
import type { FeatureInTest, TestHost } from "../server/feature.js";
import { Code } from "../wire/call.js";
import { boundedJson, partsOfKey, resultCall } from "./recording.js";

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
  const look = (): Map<string, Row> => {
    const rows = new Map(select.all().map((row) => [row.key, row]));
    for (const key of unfinished.keys()) if (!rows.has(key)) unfinished.delete(key);
    for (const [key, row] of rows) unfinished.set(key, row);
    return unfinished;
  };

  async function end(key: string, result: unknown): Promise<void> {
    const row = look().get(key);
    if (row === undefined) throw new UserError(`no unfinished effect has the key ${JSON.stringify(key)}`);
    const { outcome } = await host.order(resultCall({ key, result: boundedJson(result, "the result") }), row);
    if (outcome.code !== Code.ok) throw new UserError(`onResult of ${row.name} failed: ${outcome.details}`);
  }

  const hasOwner = (key: string): boolean => partsOfKey(key)[1] !== undefined;
  return {
    settle: look,
    methods: {
      effects: () =>
        [...look().values()].map(({ name, key, payload }) => ({ name, key, payload: JSON.parse(payload) })),
      finishEffect: (key: string, result: unknown = null) => end(key, hasOwner(key) ? { result } : result),
      failEffect(key: string, message: string) {
        if (hasOwner(key)) return end(key, { error: String(message) });
        throw new UserError(`no workflow waits for effect ${JSON.stringify(key)}, so nothing would be told`);
      },
    },
  };
}
