/** Checks of users' options. `where` names the function or method in the message. */
import { describe, expected } from './misuse.js';

/** A timer fires at once for a longer delay. */
const MAX_DELAY_MS = 2_147_483_647;

/** Refuses unknown names too: a misspelt `timeoutMs` would otherwise wait for ever. */
export function checkOptions(where: string, options: unknown, names: readonly string[]): void {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw expected(where, 'an options object', options);
  }
  for (const name of Object.keys(options)) {
    if (!names.includes(name)) {
      throw new TypeError(`${where}: there is no option ${describe(name)}. Use ${names.join(', ')}.`);
    }
  }
}

export function checkType(where: string, name: string, value: unknown, type: string): void {
  if (typeof value !== type) throw expected(where, `${name} to be a ${type}`, value);
}

export function checkOptional(where: string, name: string, value: unknown, type: string): void {
  if (value !== undefined) checkType(where, name, value, type);
}

export function checkChoice(where: string, name: string, value: unknown, choices: readonly string[]): void {
  if (value !== undefined && !choices.includes(value as string)) {
    throw expected(where, `${name} to be one of ${choices.map(describe).join(', ')}`, value);
  }
}

export function checkDelay(where: string, name: string, value: number, least = 0): void {
  checkType(where, name, value, 'number');
  if (!(value >= least && value <= MAX_DELAY_MS)) {
    throw new RangeError(
      `${where}: expected ${name} to be from ${least} to ${MAX_DELAY_MS} ms, got ${value}.`,
    );
  }
}

export function checkCount(where: string, name: string, value: number, least = 0): void {
  checkType(where, name, value, 'number');
  if (!(Number.isSafeInteger(value) && value >= least)) {
    throw new RangeError(
      `${where}: expected ${name} to be a whole number of at least ${least}, got ${value}.`,
    );
  }
}
