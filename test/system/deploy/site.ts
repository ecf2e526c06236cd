import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { onTestFinished } from "vitest";
import { packagePath } from "../../../src/base/package-path.js";
import { SHORT_LIVED } from "../../support/node-flags.js";
import { scratchFolder } from "../../support/scratch.js";

export const deployed = (name) => readFileSync(packagePath(`deploy/${name}`), "utf8");

const GET = `
  const [url, options] = process.argv.slice(1);
  require(url.split(":")[0]).get(url, JSON.parse(options), (reply) => process.stdout.write(String(reply.statusCode), process.exit));`;

/**
 * Stands in for a few machines: a network and an /etc/hosts of its own, in namespaces, and a folder in place of their
 * file system. All of 10.9.0.0/24 is local in there, so each replica binds the address that its name has.
 */
export class Site {
  root = scratchFolder({ hosts: "" });
  #addresses = new Map();
  #lastHost = 1;
  #children = [];
  #output = [];

  static async open() {
    const site = new Site();
    const setUp =
      'ip link set lo up && ip addr add 10.9.0.1/24 dev lo && mount --bind "$0" /etc/hosts && echo && exec cat';
    const holder = spawn("unshare", ["-rmn", "sh", "-c", setUp, join(site.root, "hosts")], {
      stdio: ["pipe", "pipe", 2],
    });
    onTestFinished(async ({ task }) => {
      if (task.result?.state === "fail") console.error(site.#output.slice(-60).join(""));
      await Promise.all(site.#children.map((child) => child.kill("SIGKILL") && once(child, "close")));
      holder.kill();
    });
    await once(holder.stdout, "readable");
    if (holder.stdout.read() === null) throw new Error("cannot make user, mount and network namespaces");
    site.enter = ["-t", String(holder.pid), "-U", "-m", "-n", "--preserve-credentials", `--wd=${site.root}`];
    const node = `"${process.execPath}" ${SHORT_LIVED.join(" ")}`;
    site.write("/bin/eropsar", `#!/bin/sh\nexec ${node} "${packagePath("dist/cli/main.js")}" "$@"\n`);
    chmodSync(join(site.root, "bin/eropsar"), 0o755);
    return site;
  }

  /** Moves the absolute paths in a text under the site's folder. */
  rooted(text) {
    return text.replace(/(?<=^|\s)\/(etc|data|run|srv|var|node_modules)\b/g, (path) => this.root + path);
  }

  write(path, text) {
    mkdirSync(dirname(this.root + path), { recursive: true });
    writeFileSync(this.root + path, this.rooted(text));
  }

  link(path, target) {
    mkdirSync(dirname(this.root + path), { recursive: true });
    symlinkSync(target, this.root + path);
  }

  /** Gives the host a new address, as a machine or pod that is replaced gets one, and runs a command there. */
  start(host, command, env = {}) {
    const address = `10.9.0.${++this.#lastHost}`;
    this.#addresses.set(host, address);
    const lines = Array.from(this.#addresses, ([name, at]) => `${at} ${name}\n`);
    writeFileSync(join(this.root, "hosts"), lines.join(""));
    const child = spawn("nsenter", ...this.#invocation(command, { ...env, EROPSAR_LISTEN_HOST: address }));
    for (const stream of [child.stdout, child.stderr]) stream.on("data", (data) => this.#output.push(data));
    this.#children.push(child);
    return child;
  }

  run(command, env = {}) {
    return new Promise((resolve) => {
      execFile("nsenter", ...this.#invocation(command, env), (error, stdout, stderr) =>
        resolve({ code: error ? error.code : 0, stdout, stderr }),
      );
    });
  }

  get output() {
    return this.#output.join("");
  }

  /** The status of a GET from inside, or 0 if there was no answer. */
  async status(url, options = {}) {
    return Number((await this.run(["node", "--eval", GET, url, JSON.stringify(options)])).stdout);
  }

  #invocation(command, variables) {
    const rooted = Object.entries(variables).map(([name, value]) => [name, this.rooted(value)]);
    const env = { PATH: `${this.root}/bin:${process.env.PATH}`, ...Object.fromEntries(rooted) };
    return [[...this.enter, ...command.map((word) => this.rooted(word))], { env }];
  }
}
