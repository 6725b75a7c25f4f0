// Making elements. Text only ever goes in as text, so that no name can become markup.

export function byId<Found extends HTMLElement = HTMLElement>(id: string): Found {
  return document.getElementById(id) as Found;
}

/** `selector` is a tag, perhaps with a class: "td.faint". */
export function element(selector: string, ...children: (Node | string)[]): HTMLElement {
  const [tag, className] = selector.split(".");
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export function count(value: number): string {
  return value.toLocaleString("en");
}
