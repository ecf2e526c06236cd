import type { Frame } from "./frames.js";

/** One section of the page. It is shown every frame, and takes the ones it knows. */
export interface Panel {
  readonly element: HTMLElement;
  show?(frame: Frame): void;
}

type Child = Node | string | false | undefined;

/** Makes an element from "tag.class.class". Strings become text nodes: nothing on this page is ever parsed as HTML. */
export function h(selector: string, ...children: Child[]): HTMLElement {
  const [tag = "", ...classes] = selector.split(".");
  const element = document.createElement(tag || "div");
  element.classList.add(...classes);
  fill(element, ...children);
  return element;
}

export function make<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: Partial<HTMLElementTagNameMap[Tag]>,
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  return Object.assign(h(tag, ...children) as HTMLElementTagNameMap[Tag], properties);
}

export function fill(element: Element, ...children: Child[]): void {
  element.replaceChildren(...children.filter((child) => child !== false && child !== undefined));
}

/** Leaves an equal text alone, so that it can be selected, and a screen reader does not repeat it. */
export function setText(element: Element, text: string): void {
  if (element.textContent !== text) element.textContent = text;
}

/** Sets CSS variables, which the policy allows where it forbids style attributes. */
export function vary<T extends HTMLElement>(element: T, variables: Readonly<Record<string, number | string>>): T {
  for (const [name, value] of Object.entries(variables)) element.style.setProperty(`--${name}`, String(value));
  return element;
}

export function section(id: string, title: string, note: Child, ...children: Child[]): HTMLElement {
  return make("section", { id }, h("header", h("h2", title), h("p.note", note)), ...children);
}

export function badge(priority: number): HTMLElement {
  return h(`span.badge.p${priority}`, String(priority));
}

export function count(value: number): string {
  return value.toLocaleString("en-US", { maximumFractionDigits: value < 10 ? 1 : 0 });
}

export function duration(ms: number): string {
  return ms < 1000 ? `${count(ms)} ms` : `${count(ms / 1000)} s`;
}

export function table(words: readonly string[], numbers: readonly string[], body: HTMLElement): HTMLElement {
  const head = h("tr", ...words.map((title) => h("th", title)), ...numbers.map((title) => h("th.number", title)));
  return h(".scroll", h("table", h("thead", head), body));
}
