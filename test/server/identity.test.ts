import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import * as grpc from "@grpc/grpc-js";
import { pino } from "pino";
import { describe, expect, test } from "vitest";
import { fetchReply, submit } from "../../src/client/index.js";
import { intercepted } from "../client/fake-group.js";
import { scratchFolder } from "../support/scratch.js";
import { until } from "../support/wait.js";
import { connect, invoke, metadataOf, startServer } from "./fixture.js";

const { status } = grpc;
const bearer = (token) => ({ authorization: `Bearer ${token}` });
const TOKENS = { from: "token", tokens: { "till-secret": "till", "bot-secret": "bot" } };
const clientIds = ({ admissions }) => admissions.map(({ clientId }) => clientId);

/** Makes self-signed certificates for 127.0.0.1, each with the given common name. */
function certificates(...names) {
  const folder = scratchFolder();
  return names.map((name, index) => {
    const [key, cert] = [join(folder, `${index}.key`), join(folder, `${index}.pem`)];
    const curve = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"];
    const subject = ["-subj", `/CN=${name}`, "-addext", "subjectAltName=DNS:replica.test"];
    execFileSync("openssl", ["req", "-x509", ...curve, ...subject, "-keyout", key, "-out", cert], { stdio: "ignore" });
    return { key: readFileSync(key), cert: readFileSync(cert) };
  });
}
const TLS_NAME = { "grpc.ssl_target_name_override": "replica.test" };
const serving = ({ key, cert }, clientCa) =>
  grpc.ServerCredentials.createSsl(clientCa ?? null, [{ private_key: key, cert_chain: cert }], clientCa !== undefined);

describe.each([
  ["a stock client", (address, credentials, options) => connect(address, options, credentials)],
  ["the interceptor", (address, credentials, options) => intercepted(address, {}, credentials, options)],
])("with %s", (_name, open) => {
  test("a token names its client and no other, on every kind of call", async () => {
    const { address, router } = await startServer({ identity: TOKENS });
    const client = open(address);
    expect((await invoke(client, "Say", {}, bearer("till-secret"))).code).toBe(0);
    expect((await invoke(client, "Say", {}, bearer("bot-secret"))).code).toBe(0);
    const callers = [
      [{}, status.UNAUTHENTICATED],
      [{ "eropsar-client-id": "till" }, status.UNAUTHENTICATED],
      [bearer("wrong"), status.UNAUTHENTICATED],
      [{ ...bearer("bot-secret"), "eropsar-client-id": "till" }, status.PERMISSION_DENIED],
    ];
    for (const [entries, code] of callers) {
      const results = await Promise.all([
        invoke(client, "Say", {}, entries),
        invoke(client, "Say", {}, { ...entries, "eropsar-submit": "true" }),
        invoke(client, "Say", {}, { ...entries, "eropsar-ticket": "t1.0.0.aWQ" }),
        invoke(client, "Gather", [{}], entries),
        invoke(client, "Spread", {}, entries),
        invoke(client, "Where", {}, entries),
        invoke(client, "Chat", [{}], entries),
      ]);
      expect(results.map((result) => result.code)).toEqual(Array(7).fill(code));
    }
    expect(clientIds(router)).toEqual(["till", "bot"]);
    expect(router.admissions.flatMap(({ call }) => call.metadata)).toEqual([]);
    expect(router.fetches).toEqual([]);
  });

  test("a wrong token is refused on the very first call, and a right one then works", async () => {
    const { address, router } = await startServer({ identity: TOKENS });
    const client = open(address);
    expect((await invoke(client, "Say", {}, bearer("wrong"))).code).toBe(status.UNAUTHENTICATED);
    expect((await invoke(client, "Say", {}, bearer("bot-secret"))).code).toBe(0);
    expect(clientIds(router)).toEqual(["bot"]);
  });

  test("a verified certificate names its client, and a forged one gets nowhere", async () => {
    const [server, till, forged] = certificates("replica", "till", "till");
    const identity = { from: "certificate" };
    const { address, router } = await startServer({ identity, credentials: serving(server, till.cert) });
    router.group.replicas = [];
    const as = ({ key, cert }) => open(address, grpc.credentials.createSsl(server.cert, key, cert), TLS_NAME);
    expect((await invoke(as(till), "Say", {})).code).toBe(0);
    const claim = { "eropsar-client-id": "boss" };
    expect((await invoke(as(till), "Say", {}, claim)).code).toBe(status.PERMISSION_DENIED);
    expect((await invoke(as(forged), "Say", {}, {}, { deadline: Date.now() + 300 })).code).not.toBe(0);
    expect(clientIds(router)).toEqual(["till"]);

    const plain = await startServer({ identity });
    expect((await invoke(open(plain.address), "Say", {}, claim)).details).toMatch(/certificate is required/);
  });

  test("call credentials that are part of the channel's are made anew for each call", async () => {
    const [server] = certificates("replica");
    const { address, router } = await startServer({ identity: TOKENS, credentials: serving(server) });
    let token = "till-secret";
    const rotating = grpc.credentials.createFromMetadataGenerator((_call, done) =>
      token ? done(null, metadataOf(bearer(token))) : done(new Error("no token")),
    );
    const client = open(address, grpc.credentials.createSsl(server.cert).compose(rotating), TLS_NAME);
    await invoke(client, "Say", {});
    token = "bot-secret";
    await invoke(client, "Say", {});
    token = "";
    expect((await invoke(client, "Say", {})).details).toMatch(/no token/);
    expect(clientIds(router)).toEqual(["till", "bot"]);
  });

  test("a hook decides, in its own time, and what it throws is told to nobody", async () => {
    const lines = [];
    const hook = async ({ metadata, peer }) => {
      const [key] = metadata.get("x-api-key");
      if (key === "expired-secret") throw new Error(`bad key ${key}`);
      return key && `${key}@${peer.split(":")[0]}`;
    };
    const logger = pino({ level: "trace" }, { write: (line) => lines.push(line) });
    const { address, router } = await startServer({ identity: { from: "hook", hook }, logger });
    const client = open(address);
    const as = (key) => ({ "x-api-key": key, "eropsar-client-id": "boss" });
    expect((await invoke(client, "Gather", [{ text: "a" }], as("k"))).messages).toMatchObject([{ text: "a" }]);
    expect((await invoke(client, "Chat", [{ text: "a" }], as("k"))).messages).toMatchObject([{ text: "a" }]);
    expect((await invoke(client, "Say", {})).code).toBe(status.UNAUTHENTICATED);
    const thrown = await invoke(client, "Say", {}, as("expired-secret"));
    expect(thrown.code).toBe(status.UNAUTHENTICATED);
    expect(JSON.stringify([thrown, lines])).not.toContain("secret");
    expect(clientIds(router)).toEqual(["k@127.0.0.1"]);
  });
});

describe.each([
  ["lets our stream through", () => true],
  ["knows only its own service", (path) => path.startsWith("/edge.")],
])("a server's own interceptor that %s", (_name, knows) => {
  test("sees every call decoded, and is never bypassed", async () => {
    const seen = [];
    const guard = ({ path }, call) =>
      new grpc.ServerInterceptingCall(call, {
        start: (next) =>
          next({
            onReceiveMetadata(metadata, proceed) {
              if (knows(path) && metadata.get("pass")[0] === "yes") proceed(metadata);
              else call.sendStatus({ code: status.PERMISSION_DENIED, details: "no pass" });
            },
            onReceiveMessage: (message, proceed) => proceed({ ...message, text: `${message.text}!` }),
          }),
        sendMessage(message, next) {
          if (path.startsWith("/edge.")) seen.push(message.text);
          next(message);
        },
      });
    const { address, router } = await startServer({ serverOptions: { interceptors: [guard] } });
    const client = intercepted(address);
    const metadata = metadataOf({ pass: "yes" });
    expect((await invoke(client, "Say", { text: "hi" }, { pass: "yes" })).messages).toMatchObject([{ text: "hi!" }]);
    const ticket = await submit(client, "Say", { text: "later" }, { metadata });
    expect(await fetchReply(client, "Say", ticket, { metadata })).toMatchObject({ text: "later!" });
    expect(seen).toEqual(["hi!", "", "later!"]);

    const denied = { code: status.PERMISSION_DENIED };
    expect(await invoke(client, "Say", {})).toMatchObject(denied);
    await expect(submit(client, "Say", {})).rejects.toMatchObject(denied);
    await expect(fetchReply(client, "Say", ticket)).rejects.toMatchObject(denied);
    expect([router.admissions.length, router.fetches.length]).toEqual([2, 1]);
  });
});

test("a caller who leaves while the hook thinks is never admitted", async () => {
  const waiting = [];
  const hook = ({ metadata }) => (metadata.get("slow").length ? new Promise((done) => waiting.push(done)) : "quick");
  const { address, router } = await startServer({ identity: { from: "hook", hook } });
  const client = intercepted(address);
  await invoke(client, "Say", {});
  const call = client.Say({}, metadataOf({ slow: "yes" }), () => {});
  await until("the hook is asked", () => waiting.length > 0);
  call.cancel();
  await invoke(client, "Say", {});
  for (const done of waiting) done("slow");
  await invoke(client, "Say", {});
  expect(clientIds(router)).toEqual(["quick", "quick", "quick"]);
});
