/** Links an error that an exit throws to the one that was in flight, so that neither is lost and no cycle forms. */
import { isObject } from './thenable.js';

/** Ends the walk of a chain that getters make up as it goes. Real chains are far shorter. */
const MAX_LINKS = 4_000_000;

/**
 * Maps the newest error of a chain to every error that the chain has led to. A walk skips those, so a long unwinding
 * visits each link once rather than once for each exit.
 */
const seenBehind = new WeakMap<object, WeakSet<object>>();

/** Every error that has been in flight. An error that isn't among them is in no chain, so it can't close a cycle. */
const everSeen = new WeakSet();

/** Returns what to throw when `error` replaces `earlier`, with `earlier` reachable from it. */
export function chain(error: unknown, earlier: unknown): unknown {
  try {
    const seen = takeSeen(earlier);
    const isLinked =
      leadsTo(error, earlier) ||
      (isObject(error) && (isBehind(error, earlier, seen) || attach(error, earlier)));
    const newest = isLinked ? error : suppressedError(error, earlier);
    if (isObject(newest)) seenBehind.set(newest, seen);
    return newest;
  } catch {
    // A getter threw or the chain has no end. A new error in front of both is safe whatever they hold.
    return suppressedError(error, earlier);
  }
}

function takeSeen(earlier: unknown): WeakSet<object> {
  if (!isObject(earlier)) return new WeakSet();
  const seen = seenBehind.get(earlier) ?? new WeakSet();
  seenBehind.delete(earlier);
  return seen;
}

function isBehind(error: object, earlier: unknown, seen: WeakSet<object>): boolean {
  walk(earlier, seen, (link) => {
    if (isObject(link)) everSeen.add(link);
    return false;
  });
  return everSeen.has(error) && leadsTo(earlier, error);
}

function leadsTo(from: unknown, target: unknown): boolean {
  return walk(from, new WeakSet(), (error) => Object.is(error, target));
}

/** Visits what `from` leads to until `found` is true. It goes no further at an error that is in `seen`. */
function walk(from: unknown, seen: WeakSet<object>, found: (error: unknown) => boolean): boolean {
  const pending = [from];
  // Its links may have changed since it was seen.
  if (isObject(from)) seen.delete(from);
  for (let links = 0; pending.length > 0; links++) {
    // `chain` catches this.
    if (links > MAX_LINKS) throw new RangeError();
    const error = pending.pop();
    if (found(error)) return true;
    if (!isObject(error) || seen.has(error)) continue;
    seen.add(error);
    if (Array.isArray(error.errors)) for (const member of error.errors) pending.push(member);
    for (const link of ['error', 'suppressed', 'cause']) if (link in error) pending.push(error[link]);
  }
  return false;
}

function attach(error: Record<PropertyKey, unknown>, earlier: unknown): boolean {
  const link = error.cause === undefined ? 'cause' : 'suppressed';
  return error[link] === undefined && Reflect.defineProperty(error, link, hidden(earlier));
}

function suppressedError(error: unknown, suppressed: unknown): Error {
  const message = 'An error was thrown while another was in flight.';
  if (typeof SuppressedError === 'function') return new SuppressedError(error, suppressed, message);
  return Object.defineProperties(new Error(message), {
    name: hidden('SuppressedError'),
    error: hidden(error),
    suppressed: hidden(suppressed),
  });
}

function hidden(value: unknown): PropertyDescriptor {
  return { value, enumerable: false, writable: true, configurable: true };
}
