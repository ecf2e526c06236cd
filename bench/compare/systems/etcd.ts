import { join } from "node:path";
import { call, serviceClient } from "../../../test/support/cluster.js";
import { freeAddress } from "../../../test/support/ports.js";
import { until } from "../../../test/support/wait.js";
import { beside, KV } from "./services.js";
import { System } from "./system.js";

const Maintenance = serviceClient(beside("maintenance.proto"), "etcdserverpb.Maintenance");
const HEDGE_MS = 25;
const MAX_OPEN_ATTEMPTS = 12;

export class Etcd extends System {
  clientKinds = ["h2load", "plain"];
  /** It has no compiler to warm up. */
  warmUpShare = 0.2;

  /** Tuned, it has our default heartbeat and timeout. */
  constructor({ tuned = false } = {}) {
    super(KV);
    this.name = tuned ? "etcd, tuned" : "etcd";
    this.tuning = tuned ? { "heartbeat-interval": 50, "election-timeout": 250 } : {};
  }

  async start() {
    const members = [];
    for (const name of "abc") members.push({ name, address: await freeAddress(), peer: await freeAddress() });
    for (const { name, address, peer } of members) {
      const flags = {
        name,
        "data-dir": join(this.folder, name),
        "listen-client-urls": `http://${address}`,
        "advertise-client-urls": `http://${address}`,
        "listen-peer-urls": `http://${peer}`,
        "initial-advertise-peer-urls": `http://${peer}`,
        "initial-cluster": members.map((member) => `${member.name}=http://${member.peer}`).join(","),
        ...this.tuning,
      };
      const args = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
      this.spawn(address, "etcd", args);
    }
    const promptly = { "grpc.initial_reconnect_backoff_ms": 100, "grpc.max_reconnect_backoff_ms": 100 };
    this.maintenance = this.members.map((member) => this.connect(member, promptly, Maintenance));
    await this.leader();
  }

  /** Waits until all members name the same one. */
  leader() {
    return until("etcd has a leader", async () => {
      const statuses = await Promise.all(this.maintenance.map((one) => call(one, "Status", {}, { timeoutMs: 2000 })));
      const leads = ({ header }) => statuses.every(({ leader }) => leader === header.memberId);
      return this.members[statuses.findIndex(leads)];
    });
  }

  /**
   * etcd drops what a follower forwards to a lost leader, and says so only after seconds. So that the gap is etcd's
   * and not its client's, a call starts at a follower and is repeated at the next member every 25 ms.
   */
  async failoverClient() {
    const leader = await this.leader();
    const clients = this.members.filter((member) => member !== leader).map((member) => this.connect(member));
    const hedged = (method) => (request, callback) => {
      const attempts = [];
      let count = 0;
      const attempt = () => {
        if (attempts.length === MAX_OPEN_ATTEMPTS) attempts.shift().cancel();
        const pending = clients[count++ % clients.length][method](request, (error, reply) => {
          if (error || attempts.length === 0) return;
          clearInterval(timer);
          for (const other of attempts.splice(0)) if (other !== pending) other.cancel();
          callback(null, reply);
        });
        attempts.push(pending);
      };
      const timer = setInterval(attempt, HEDGE_MS);
      attempt();
    };
    return { Put: hedged("Put"), Range: hedged("Range") };
  }
}
