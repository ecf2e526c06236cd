import { type Command, InvalidArgumentError, Option } from "commander";
import { messageOf } from "../../base/errors.js";
import { parseAddress } from "../../config/address.js";
import { DURATION_FIX, parseDuration } from "../../load/duration.js";
import { FAULT_FIX, parseFault } from "../../load/faults.js";
import type { LoadOptions } from "../../load/session.js";
import { parseThreshold, THRESHOLD_FIX } from "../../load/thresholds.js";
import { addCommand, wholeNumber } from "../command.js";
import type { OutputOptions } from "../load-output.js";

export function register(program: Command): void {
  const oneClient = (flags: string, description: string): Option =>
    new Option(flags, description).conflicts("scenario");
  addCommand(
    program,
    "load",
    "put a cluster or any gRPC server under load, and report by priority",
    "eropsar load --config config/shop.yaml --report report.html",
    `eropsar load --call Search --data '{"text": "{{pick lamp tent}}"}' --rate 500 --threshold 'p99 < 50ms'`,
    "eropsar load --scenario peak.yaml --fault 'kill coordinator at 3s for 2s'",
    "eropsar load --address 127.0.0.1:50051 --proto shop.proto --requests calls.jsonl",
  )
    .optionsGroup("Where:")
    .withConfig()
    .option("--local", "start a temporary cluster of the configuration's service, and call that")
    .addOption(
      new Option("--address <host:port>", "call any gRPC server instead of a cluster; repeatable")
        .argParser(repeated(parsed((text) => parseAddress(text) && text, "write host:port")))
        .conflicts(["local", "fault"]),
    )
    .option("--plain", "make plain gRPC calls to the replicas in turn, with no failover or retry")
    .option("--ca <file>", "use TLS and trust this authority (default: the configuration's)")
    .option("--cert <file>", "a client certificate")
    .option("--key <file>", "its private key")
    .optionsGroup("What:")
    .option("--scenario <file>", "clients, calls, faults and thresholds (default: NAME-load.yaml beside NAME.yaml)")
    .addOption(oneClient("--call <method>", "call one method").conflicts("requests"))
    .addOption(oneClient("--data <json>", "its request, with placeholders such as {{int 1 9}}").argParser(json))
    .addOption(oneClient("--requests <file>", "replay a file with one JSON request on each line"))
    .addOption(oneClient("--client <id>", "the client id to send"))
    .option("--metadata <key=value>", "send this with every call; repeatable", repeated(keyAndValue))
    .option("--proto <file>", "read the methods from here, not by reflection; repeatable", repeated(String))
    .option("--import-path <folder>", "where the .proto's imports are; repeatable", repeated(String))
    .optionsGroup("How much:")
    .option("--rate <calls>", "open loop: this many calls a second; scales a scenario's rates to this sum", rate)
    .option(
      "--concurrency <n>",
      "closed loop: this many callers (default: 10); scales a scenario's too",
      wholeNumber(1, 10_000),
    )
    .addOption(oneClient("--total <calls>", "stop after this many calls").argParser(wholeNumber(1)))
    .option("--duration <time>", "how long to run, such as 30s (default: 10s)", time(1))
    .option("--warmup <time>", "leave this much of the start out of the figures", time(0))
    .option("--timeout <time>", "each call's deadline (default: 10s)", time(1))
    .option("--fault <fault>", "break a replica; implies --local; repeatable", repeated(parsed(parseFault, FAULT_FIX)))
    .optionsGroup("Results:")
    .option(
      "--threshold <rule>",
      "exit 1 unless this holds; repeatable",
      repeated(parsed(parseThreshold, THRESHOLD_FIX)),
    )
    .withJson()
    .option(
      "--report <file>",
      "also write the results as HTML, or as JSON if the name ends in .json; repeatable",
      repeated(String),
    )
    .action(async (options: LoadOptions & OutputOptions, command: Command) => {
      if (options.data !== undefined && options.call === undefined) command.error("error: --data needs --call");
      if ((options.cert === undefined) !== (options.key === undefined))
        command.error("error: --cert and --key go together");
      const [{ runSession }, { LoadOutput }] = await Promise.all([
        import("../../load/session.js"),
        import("../load-output.js"),
      ]);
      await runSession(options, new LoadOutput(options));
    });
}

function parsed<T>(parse: (text: string) => T | undefined, fix: string): (text: string) => T {
  return (text) => {
    const value = parse(text);
    if (value === undefined) throw new InvalidArgumentError(`${fix.replace(/^./, (first) => first.toUpperCase())}.`);
    return value;
  };
}

function repeated<T>(parse: (text: string) => T): (text: string, earlier: T[] | undefined) => T[] {
  return (text, earlier = []) => [...earlier, parse(text)];
}

/** A bare number is seconds. */
function time(minMs: number): (text: string) => number {
  return parsed((text) => {
    const milliseconds = parseDuration(text) ?? parseDuration(`${text}s`);
    return Number(milliseconds) >= minMs ? milliseconds : undefined;
  }, DURATION_FIX);
}

const rate = parsed(
  (text) => (Number(text) > 0 && Number(text) <= 1e6 ? Number(text) : undefined),
  "use a number above 0, up to a million",
);

const keyAndValue = parsed((text) => /^([\w.-]+)[=:] ?(.*)$/.exec(text)?.slice(1), "write key=value");

function json(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new InvalidArgumentError(`${messageOf(error)}. Write JSON, with placeholders inside its strings.`);
  }
}
