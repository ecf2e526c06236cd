import { execFileSync, fork } from "node:child_process";
import { once } from "node:events";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { cpus, loadavg } from "node:os";
import { dirname } from "node:path";
import { parseArgs } from "node:util";
import { packagePath } from "../../src/base/package-path.js";
import { loadConfig } from "../../src/config/config.js";
import { connectGroups } from "../../src/groups/index.js";
import { writeTemporaryConfig } from "../../src/testing/temporary-config.js";
import { sleep, until } from "../../test/support/wait.js";

// npm run bench:groups -- [--messages 1000000] [--pings 600] [--write], where --write updates docs/design/feature-benchmarks.md.
const { values } = parseArgs({
  options: {
    messages: { type: "string", default: "1000000" },
    pings: { type: "string", default: "600" },
    write: { type: "boolean" },
  },
});
const STACKS = ["reliable", "reliable,fifo", "reliable,causal", "reliable,total", "atomic"];
const IDS = ["a", "b", "c"];
const PAYLOAD = Buffer.alloc(100, "x");
/** Stacks take turns in this many rounds, so that a change in the machine's load meets all of them. */
const ROUNDS = 5;
const BURST = 500;

const settings = { service: packagePath("examples/shop/service.mjs"), logLevel: "error" };
const configFile = await writeTemporaryConfig(settings, IDS);
const replicas = IDS.map((id) =>
  fork(packagePath("bench/groups/replica.mjs"), [configFile, id], { execArgv: ["--expose-gc"] }),
);
const clients = loadConfig(configFile, {}).replicas.map(({ address }) => connectGroups({ addresses: [address] }));

const answer = async (replica) => (await once(replica, "message", { signal: AbortSignal.timeout(60_000) }))[0];

async function survey(collect = false) {
  for (const replica of replicas) replica.send({ collect });
  const reports = await Promise.all(replicas.map(answer));
  return {
    ready: reports.every(({ ready }) => ready),
    messages: reports.reduce((sum, { messages }) => sum + messages, 0),
    mebibytes: Math.max(...reports.map(({ bytes }) => bytes)) / 2 ** 20,
  };
}

/** A group of three members, and what has been measured of it. */
class Subject {
  latenciesMs = [];
  rates = [];
  memory = [];
  quiet = { messages: 0, deliveries: 0 };
  loaded = { messages: 0, deliveries: 0 };
  #expected = 0;
  #delivered = 0;
  #waiting;
  #failure;

  async start(stack) {
    this.stack = stack;
    await clients[0].create(stack, { stack: stack.split(",") });
    this.members = await Promise.all(clients.map((groups, at) => groups.join(stack, IDS[at])));
    await Promise.all(this.members.map((member) => new Promise((complete) => this.#read(member, complete))));
    return this;
  }

  async ping(count) {
    for (let sent = 0; sent < count; sent++) {
      const startedAt = performance.now();
      const arrival = this.#deliveryOf(1).then(() => this.latenciesMs.push(performance.now() - startedAt));
      await Promise.all([this.members[sent % IDS.length].send(PAYLOAD), arrival]);
    }
  }

  async flood(count) {
    const each = Math.ceil(count / IDS.length);
    const startedAt = performance.now();
    const sending = this.members.map(async (member) => {
      for (let left = each; left > 0; left -= BURST) {
        await Promise.all(Array.from({ length: Math.min(BURST, left) }, () => member.send(PAYLOAD)));
      }
    });
    await Promise.all([this.#deliveryOf(each * IDS.length), ...sending]);
    this.rates.push((each * IDS.length * 1000) / (performance.now() - startedAt));
  }

  async counting(tally, work) {
    const [before, delivered] = [await survey(), this.#delivered];
    await work();
    // The last acknowledgements belong to this stack too.
    await sleep(60);
    tally.messages += (await survey()).messages - before.messages;
    tally.deliveries += this.#delivered - delivered;
  }

  #deliveryOf(messages) {
    this.#expected += messages * IDS.length;
    return new Promise((resolve, reject) => {
      this.#waiting = { resolve, reject };
      if (this.#failure) reject(this.#failure);
    });
  }

  async #read(member, complete) {
    try {
      for await (const event of member) {
        if (event.type === "view" && event.members.length === IDS.length) complete();
        if (event.type === "message" && ++this.#delivered === this.#expected) this.#waiting.resolve();
      }
    } catch (error) {
      this.#failure = error;
      this.#waiting?.reject(error);
    }
  }
}

const quantile = (numbers, share) => numbers.toSorted((a, b) => a - b)[Math.floor(numbers.length * share)];

function report(subjects) {
  const latency = ({ latenciesMs }) => quantile(latenciesMs, 0.5);
  const rate = ({ rates }) => quantile(rates, 0.5);
  const beside = (figure, subject) => `(${(figure(subject) / figure(subjects.at(-1))).toFixed(2)}×)`;
  const rows = subjects.map((subject) => [
    `\`${subject.stack}\``,
    `${latency(subject).toFixed(2)} ${beside(latency, subject)}`,
    quantile(subject.latenciesMs, 0.99).toFixed(1),
    `${(Math.round(rate(subject) / 100) * 100).toLocaleString("en")} ${beside(rate, subject)}`,
    (subject.quiet.messages / subject.quiet.deliveries).toFixed(2),
    (subject.loaded.messages / subject.loaded.deliveries).toFixed(4),
    `${subject.memory[0].toFixed(1)} → ${subject.memory.at(-1).toFixed(1)}`,
  ]);
  const head = [
    "Stack",
    "Median latency, ms",
    "p99, ms",
    "Sent per second",
    "Messages, one at a time",
    "Messages, under load",
    "Memory, MiB",
  ];
  const table = [head, head.map(() => "---"), ...rows].map((row) => `| ${row.join(" | ")} |`).join("\n");
  const machine = `${cpus().length} cores of ${cpus()[0]?.model}, Node ${process.versions.node}, load average ${loadavg()[0].toFixed(1)}`;
  return `${table}\n\nRatios are to \`atomic\`. ${Number(values.messages).toLocaleString("en")} messages for each stack, on ${machine}.`;
}

try {
  await Promise.all(replicas.map(answer));
  await until("the replicas are ready", async () => (await survey()).ready);
  const subjects = [];
  for (const stack of STACKS) subjects.push(await new Subject().start(stack));
  for (const subject of subjects) {
    await subject.flood(10_000);
    await subject.ping(60);
    Object.assign(subject, { latenciesMs: [], rates: [] });
  }
  await sleep(100);
  for (let round = 0; round < ROUNDS; round++) {
    for (const subject of subjects) await subject.counting(subject.quiet, () => subject.ping(values.pings / ROUNDS));
  }
  for (let round = 0; round < ROUNDS; round++) {
    for (const subject of subjects) {
      await subject.counting(subject.loaded, () => subject.flood(values.messages / ROUNDS));
      subject.memory.push((await survey(true)).mebibytes);
    }
    console.error(`round ${round + 1} of ${ROUNDS} is done after ${Math.round(performance.now() / 1000)} s`);
  }
  const text = report(subjects);
  console.log(text);
  if (values.write) {
    const page = packagePath("docs/design/feature-benchmarks.md");
    const place = /(?<=<!-- bench:groups -->\n).*(?=<!-- \/bench:groups -->)/s;
    writeFileSync(page, readFileSync(page, "utf8").replace(place, `${text}\n`));
    execFileSync(packagePath("node_modules/.bin/biome"), ["format", "--write", page]);
  }
} finally {
  for (const groups of clients) groups.close();
  await Promise.all(replicas.map((replica) => replica.kill("SIGKILL") && once(replica, "exit")));
  rmSync(dirname(configFile), { recursive: true, force: true });
}
