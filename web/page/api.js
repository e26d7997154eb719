// Asking the server.

/** @import { Answers } from "./types" */

/**
 * @template {keyof Answers} Name
 * @param {Name} name
 * @param {Record<string, string>} [parameters]
 * @returns {Promise<Answers[Name]>}
 */
export async function ask(name, parameters = {}) {
  const signal = AbortSignal.timeout(name === "state" ? 5000 : 120_000);
  const response = await fetch(`api/${name}?${new URLSearchParams(parameters)}`, { signal });
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}
