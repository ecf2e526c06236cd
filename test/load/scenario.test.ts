import { join, resolve } from "node:path";
import { expect, test } from "vitest";
import { methodsInProtos } from "../../src/load/methods.js";
import { prepareRun } from "../../src/load/run.js";
import { loadScenario } from "../../src/load/scenario.js";
import { compileWorkloads, scaled } from "../../src/load/workload.js";
import { scratchFolder } from "../support/scratch.js";
import { sleep } from "../support/wait.js";

const methods = methodsInProtos([resolve("test/load/kinds.proto")], []);
const withCall = (call, rest = "") => `clients:\n  - id: 007\n    calls:\n      - ${call}\n${rest}`;
const withData = (data) => withCall(`{ method: Unary, data: ${data} }`);
const read = (content, files = {}) => loadScenario(join(scratchFolder({ "s.yaml": content, ...files }), "s.yaml"));

function sent(content, count = 1, files = {}) {
  const [workload] = compileWorkloads(read(content, files), methods);
  return Array.from({ length: count }, () => workload.next(undefined)).map((call) => {
    const type = call?.method.requestType;
    return (
      call && {
        client: call.clientId,
        ...type.toObject(type.decode(call.messages[0]), { longs: String, enums: String }),
      }
    );
  });
}

test("data reaches the wire as it was typed", () => {
  const data = `{ userName: 007, big: 9007199254740993, small: 0x10, ratio: 1e3, flag: true, blob: AQI=, colour: RED,
    counts: { 007: 1 }, parts: [{ user_name: 1.50 }], left: "" }`.replace("\n", "");
  expect(sent(withData(data))).toEqual([
    {
      client: "007",
      user_name: "007",
      big: "9007199254740993",
      small: 16,
      ratio: 1000,
      flag: true,
      blob: Buffer.from([1, 2]),
      colour: "RED",
      counts: { "007": 1 },
      parts: [{ user_name: "1.50" }],
      left: "",
    },
  ]);
});

test("placeholders cover their range, weights shape the mix, and a seed repeats both", () => {
  const scenario = withCall(
    '{ method: Unary, weight: 9, data: { user_name: "n{{seq}}-{{pick a b}}", small: "{{int 1 3}}" } }',
    '      - { method: Unary, data: { user_name: "{{text 50}}" } }\nseed: 5',
  );
  const calls = sent(scenario, 1000);
  const common = calls.filter(({ small }) => small);
  expect(Math.abs(common.length - 900)).toBeLessThan(40);
  expect(new Set(common.map(({ small }) => small))).toEqual(new Set([1, 2, 3]));
  for (const [index, call] of calls.entries()) {
    expect(call.user_name).toMatch(call.small ? new RegExp(`^n${index + 1}-[ab]$`) : /^\w{50}$/);
  }
  expect(sent(scenario, 1000)).toEqual(calls);
});

const CLEAN = withData("{ user_name: café }");
test.each([
  ["a BOM", `\uFEFF${CLEAN}`],
  ["UTF-16", Buffer.from(`\uFEFF${CLEAN}`, "utf16le")],
  ["CRLF", CLEAN.replaceAll("\n", "\r\n")],
  ["Windows-1252", Buffer.from(CLEAN, "latin1")],
  ["stray spaces, empty rows and a title", `# Peak\n\n${CLEAN.replaceAll("\n", " \n\n")}`],
])("a scenario with %s reads like a clean one", (_, content) => {
  expect(sent(content)).toEqual([{ client: "007", user_name: "café" }]);
});

test.each([
  [
    withData("{ user_nam: x }"),
    's.yaml:4: clients[0].calls[0].data.user_nam: Everything has no such field; did you mean "user_name"?',
  ],
  [withData("{ small: abc }"), 'small: write a whole number that fits int32, not "abc"'],
  [withData('{ small: "{{int 1 3000000000}}" }'), "small: write a whole number that fits int32"],
  [withData("{ small: {{seq}} }"), "a placeholder needs quotes"],
  [withData('{ small: "{{itn 1 2}}" }'), "unknown placeholder {{itn}}"],
  [withData('{ small: "{{int 1}}" }'), "write {{int 1}} as {{int MIN MAX}}"],
  [withData('{ user_name: "{{env NO_SUCH_VARIABLE}}" }'), "NO_SUCH_VARIABLE is not set"],
  [withData("{ colour: REDD }"), 'did you mean "RED"?'],
  [withData("{ left: a, right: b }"), "only one of left and right can be set"],
  [withData("{ parts: 1 }"), "parts: write a list"],
  [
    withCall("{ method: Unari }"),
    's.yaml:4: clients[0].calls[0].method: there is no method Unari; did you mean "Unary"?',
  ],
  [`${CLEAN}Duration: 5s`, 's.yaml:5: Duration: unknown key; did you mean "duration"?'],
  [`${CLEAN}duration: 5`, "s.yaml:5: duration: write a time of up to a week with its unit"],
  [`${CLEAN}warmup: 10s`, "s.yaml:5: warmup: make it shorter than the duration"],
  [`${CLEAN}faults: [explode a at 1s]`, "s.yaml:5: faults[0]: write a fault such as"],
  [`${CLEAN}faults: [kill a at 1m]`, "s.yaml:5: faults[0]: the run is over by then"],
  [`${CLEAN}thresholds: [p99 < 5]`, "s.yaml:5: thresholds[0]: write a threshold such as"],
  [`${CLEAN}thresholds: [errors = 0 for client x]`, "there is no client x"],
  [`${CLEAN}    rate: 0`, "s.yaml:5: clients[0].rate: use more than 0, or add a ramp"],
  [`${CLEAN}    ramp: [{ to: 5, over: 1s }]`, "add the rate or the concurrency"],
  [`${CLEAN}\trate: 5`, "s.yaml:5: a tab indents this line"],
  ["clients: [{ id: x }]", "give either calls or requests"],
])("a wrong scenario is refused before the run (%#)", (content, message) => {
  expect(() => prepareRun(read(content), methods)).toThrow(message);
});

test("a request file is replayed once, in order and to the letter", () => {
  const lines =
    '\uFEFF{"method":"Unary","data":{"userName":"{{seq}}"}}\r\n\r\n{"method":"/kinds.Kinds/Unary","client":"b"}\r\n';
  expect(sent("clients: [{ id: a, requests: r.jsonl }]", 3, { "r.jsonl": lines })).toEqual([
    { client: "a", user_name: "{{seq}}" },
    { client: "b" },
    undefined,
  ]);
});

test.each([
  ['{"method":"Unary"}\n{"method"', "r.jsonl:2: "],
  ['{"method":"Unary","data":{"big":9007199254740993}}', "r.jsonl:1: data.big: a number this large loses digits"],
  ['{"method":"Unary","at":"2s"}\n{"method":"Unary","at":"1s"}', "r.jsonl:2: at: this is before the previous request"],
  ['{"method":"Unary","at":"2s"}\n{"method":"Unary"}', "r.jsonl:2: at: give every request a time, or none"],
  ["\n", "there are no requests in it"],
])("a wrong request file is refused with its line (%#)", (lines, message) => {
  expect(() => sent("clients: [{ requests: r.jsonl }]", 1, { "r.jsonl": lines })).toThrow(message);
});

test("--rate and --concurrency scale their own kind of client and keep the mix", () => {
  const { clients } = loadScenario("config/shop-load.yaml");
  expect(scaled(clients, "rate", 1200)).toMatchObject([
    { rate: 200 },
    { rate: 200, ramp: [{ to: 1000 }] },
    { concurrency: 1 },
  ]);
  expect(scaled(clients, "concurrency", 4)).toMatchObject([{ rate: 20 }, { rate: 20 }, { concurrency: 4 }]);
  expect(() => scaled(clients.slice(2), "rate", 5)).toThrow("--rate has nothing to scale");
});

test("a stall counts against every call that was due in it, and those that never left are told apart", async () => {
  const run = prepareRun(read(`${CLEAN}    rate: 100\n    concurrency: 1\n    total: 10\ntimeout: 1s`), methods);
  const send = () => sleep(1200, { code: 0, details: "", priority: 3, timing: {} });
  const { total, errors } = await run({ sender: { send }, target: "a stalled server" });
  expect(total).toMatchObject({ calls: 10, ok: 1, errors: 9 });
  expect(total.latencyMs.min).toBeGreaterThan(1000);
  expect(errors).toMatchObject([{ status: "NOT_SENT", count: 9 }]);
});
