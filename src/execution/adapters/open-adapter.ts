import type { LoadedModule } from "../loading/read-module.js";
import type { WriteConnection } from "../sqlite/write-connection.js";
import type { StateAdapter } from "./adapter.js";
import { SqliteAdapter } from "./sqlite-adapter.js";

export async function openAdapter(loaded: LoadedModule, connection: WriteConnection): Promise<StateAdapter> {
  return new SqliteAdapter(loaded, connection);
}
