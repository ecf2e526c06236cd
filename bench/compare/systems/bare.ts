import { freeAddress } from "../../../test/support/ports.js";
import { until } from "../../../test/support/wait.js";
import { beside } from "./services.js";
import { System } from "./system.js";

export class Bare extends System {
  name = "bare";
  clientKinds = ["h2load"];

  async start() {
    const address = await freeAddress();
    this.spawn(address, process.execPath, [beside("bare-server.mjs"), this.service.module, address]);
    await until("the bare server listens", () => this.members[0].lines.includes("listening"));
  }

  async leader() {
    return this.members[0];
  }
}
