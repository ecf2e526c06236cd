import { h, make } from "./dom.js";
import type { Frame, Session } from "./frames.js";

const TOKEN_KEY = "eropsar-admin-token";
const ANSWER_MS = 25_000;
/** The replica sends several frames a second. */
const SILENCE_MS = 4000;

/** Kept for this tab alone. */
function setToken(token: string | undefined): void {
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

/** The button in the page's header, and the form that it opens. */
export class SignIn {
  readonly button = make("button", { hidden: true, onclick: () => this.#toggle() });
  readonly #token = make("input", { type: "password", required: true, autocomplete: "off", ariaLabel: "Admin token" });
  readonly #hint = h("p.note");
  readonly #problem = make("p", { className: "problem", role: "alert" });
  readonly form = make(
    "form",
    { className: "card", hidden: true, onsubmit: (event) => void this.#submit(event) },
    h("h2", "Admin token"),
    this.#hint,
    h(".fields", this.#token, h("button.primary", "Sign in")),
    this.#problem,
  );
  session: Session | undefined;

  constructor(private readonly changed: (session: Session) => void) {}

  async refresh(): Promise<Session> {
    const session = await ask<Session>("session");
    this.session = session;
    this.button.hidden = !session.viewer;
    this.button.textContent = session.admin ? "Sign out" : "Sign in to edit";
    if (session.admin || !session.viewer) this.form.hidden = session.admin;
    this.#hint.textContent = session.tokenFile
      ? `It is in ${session.tokenFile}`
      : "This replica listens beyond loopback, so watching takes the token too. " +
        "It is in the adminTokenFile, or else in admin-token in the replica's data folder.";
    this.changed(session);
    return session;
  }

  #toggle(): void {
    if (this.session?.admin) {
      setToken(undefined);
      location.reload();
      return;
    }
    this.form.hidden = !this.form.hidden;
    this.#token.focus();
  }

  async #submit(event: Event): Promise<void> {
    event.preventDefault();
    const token = this.#token.value.trim();
    // Anything else is no token, and could not be sent as a header.
    setToken(/^[!-~]{1,1024}$/.test(token) ? token : undefined);
    this.#token.value = "";
    try {
      const { admin } = await this.refresh();
      if (!admin) setToken(undefined);
      this.#problem.textContent = admin ? "" : "That is not this replica's admin token.";
    } catch (error) {
      this.#problem.textContent = `The replica did not answer: ${messageOf(error)}.`;
    }
  }
}
