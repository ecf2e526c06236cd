import { ask, messageOf, setToken } from "./api.js";
import { h, make } from "./dom.js";
import type { Session } from "./frames.js";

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
