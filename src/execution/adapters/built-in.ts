import { EFFECT_RESULT, resultHandler } from "../../effects/recording.js";
import { buildHandlers } from "../../service/build-handlers.js";
import type { Handler } from "../../service/handlers/invoke.js";
import type { LoadedModule } from "../../service/read-module.js";
import { sqlHandler } from "../../sql/handlers.js";
import type { Connection } from "../../state/connections/connection.js";
import { guardedDatabase } from "../../state/connections/guarded-database.js";
import { fence } from "../../state/run.js";

/**
 * A handler of our own that runs like one of the service's. Every replica has them all, whatever its configuration
 * says, because it must run whatever another replica has admitted. `reset` has the service's handlers made anew.
 */
export function builtInHandler(
  method: string,
  loaded: LoadedModule,
  connection: Connection,
  reset: () => void,
): Handler | undefined {
  const db = guardedDatabase(connection);
  if (method === EFFECT_RESULT) return resultHandler(connection, db, loaded.module.effects ?? {});
  return sqlHandler(method, db, () => {
    // Stopped halfway, the factory would be taken for one that fails.
    fence.enterDatabase();
    try {
      reset();
      buildHandlers(loaded, connection);
    } finally {
      fence.leaveDatabase();
    }
  });
}
