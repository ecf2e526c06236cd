import type { Frame } from "./frames.js";

const TOKEN_KEY = "eropsar-admin-token";
const ANSWER_MS = 25_000;
/** The replica sends several frames a second. */
const SILENCE_MS = 4000;

/** Kept for this tab alone. */
export function setToken(token: string | undefined): void {
  if (token === undefined) sessionStorage.removeItem(TOKEN_KEY);
  else sessionStorage.setItem(TOKEN_KEY, token);
}

/** A GET, or with a body, a POST. Rejects with the replica's own words. */
export async function ask<T>(path: string, body?: unknown): Promise<T> {
  const post = body === undefined ? {} : { method: "POST", body: JSON.stringify(body) };
  return (await request(path, { ...post, signal: AbortSignal.timeout(ANSWER_MS) })).json();
}

/** Passes frames on for as long as they come and `wanted` holds. */
export async function stream(wanted: () => boolean, show: (frame: Frame) => void): Promise<void> {
  const controller = new AbortController();
  const expect = (): number => setTimeout(() => controller.abort(new Error("it has fallen silent")), SILENCE_MS);
  let timer = expect();
  try {
    const { body } = await request("live", { signal: controller.signal });
    const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
    for (let rest = ""; wanted(); ) {
      const chunk = await reader?.read();
      if (chunk?.value === undefined) throw new Error("it closed the connection");
      clearTimeout(timer);
      timer = expect();
      const lines = (rest + chunk.value).split("\n");
      rest = lines.pop() ?? "";
      for (const line of lines) show(JSON.parse(line));
    }
  } finally {
    clearTimeout(timer);
    controller.abort();
  }
}

async function request(path: string, init: RequestInit): Promise<Response> {
  const token = sessionStorage.getItem(TOKEN_KEY);
  const headers = { "content-type": "application/json", ...(token && { authorization: `Bearer ${token}` }) };
  const response = await fetch(`api/${path}`, { ...init, headers });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response;
}

export function messageOf(error: unknown): string {
  if (error instanceof TypeError) return "the connection failed";
  return error instanceof Error ? error.message : String(error);
}
