import type { LoadedModule } from "../../service/read-module.js";
import type { WriteConnection } from "../../state/connections/write-connection.js";
import type { StateAdapter } from "./adapter.js";
import { ProcessorAdapter } from "./processor-adapter.js";
import { SqliteAdapter } from "./sqlite-adapter.js";

export async function openAdapter(loaded: LoadedModule, connection: WriteConnection): Promise<StateAdapter> {
  const { processor, sidecar } = loaded.module;
  if (sidecar === undefined) return new (processor ? ProcessorAdapter : SqliteAdapter)(loaded, connection);
  // It brings all of grpc-js, which a handler thread otherwise does without.
  const { SidecarAdapter } = await import("./sidecar-adapter.js");
  return SidecarAdapter.open(loaded, sidecar, connection);
}
