/**
 * Makes databases close last, whichever hook closes them. When a shutdown hook closes a pool or client that a driver
 * or lock provider runs on, that call waits until `release`. The hook is then *postponed*: Nest goes on to the other
 * hooks, which stop the consumers and the server, and the rest of the hook runs once the client has closed.
 */
import { ExitStack } from '../../core/exit-stack.js';
import { ignore, isObject } from '../../core/thenable.js';
import type { Method } from '../../decorators/layer.js';
import { patched } from '../../managers/patched.js';
import { notedClients } from '../../scope/clients.js';
import { currentScope, lookUp, runWithEntry } from '../../scope/storage.js';
import type { Container } from './internals.js';

/** Postpones the hook that is running, and runs `close` at the release. */
type Postpone = (close: () => unknown) => Promise<unknown>;

const HOOKS = ['onModuleDestroy', 'beforeApplicationShutdown', 'onApplicationShutdown'];
const CLOSERS = ['end', 'close', 'destroy', 'disconnect', '$disconnect', 'quit'];
/** The key of a hook's `Postpone` in its async scope. A call from anywhere else closes at once. */
const POSTPONE = {};

export function hasCloser(client: unknown): boolean {
  return isObject(client) && CLOSERS.some((name) => name in client);
}

export class LateClosing {
  /** Every hook and postponed close. Their failures wait for the end, or Nest 11 would skip all that follows. */
  private readonly started: Promise<unknown>[] = [];
  private readonly patches = new ExitStack();
  private open: () => void = ignore;
  private readonly released = new Promise<void>((resolve) => (this.open = resolve));
  /** The postponed hooks that a provider's own hooks must follow. It may be the tunnel that their pool needs. */
  private readonly ahead = new Map<object, Promise<unknown>>();

  constructor(private readonly container: Container) {
    for (const client of notedClients()) this.replace(client, CLOSERS, postponable);
    for (const provider of new Set(container.singletons())) {
      this.replace(provider, HOOKS, (hook) => (signal) => this.runHook(provider, () => hook(signal)));
    }
  }

  /** Replaces those of the named methods that `object` has, until the release. */
  replace(object: object, names: readonly string[], replacer: (method: Method) => Method): void {
    for (const name of names) {
      const method: unknown = name in object && Object.isExtensible(object) && Reflect.get(object, name);
      if (typeof method !== 'function') continue;
      this.patches.enterContext(patched(object, { [name]: replacer(method.bind(object) as Method) }));
    }
  }

  release(): void {
    this.patches.close();
    this.open();
  }

  /** Releases, waits for the postponed hooks, and returns what any hook threw. */
  async finish(): Promise<unknown[]> {
    this.release();
    const results = await Promise.allSettled(this.started);
    const failures = results.filter((result) => result.status === 'rejected');
    return [...new Set<unknown>(failures.map(({ reason }): unknown => reason))];
  }

  /** Fulfils when the hook has settled or is postponed. */
  private runHook(provider: object, hook: () => unknown): Promise<unknown> {
    const ahead = this.ahead.get(provider);
    return new Promise((goOn) => {
      const holdDependencies = (): void => {
        for (const each of this.container.withDependencies(provider)) {
          this.ahead.set(each, Promise.allSettled([this.ahead.get(each), running]));
        }
        goOn(undefined);
      };
      const postpone: Postpone = (close) => {
        holdDependencies();
        return this.start(this.released, () => runWithEntry(POSTPONE, undefined, close));
      };
      const running = this.start(ahead, () => runWithEntry(POSTPONE, postpone, hook));
      if (ahead) holdDependencies();
      else running.then(goOn, goOn);
    });
  }

  private start(after: Promise<unknown> | undefined, step: () => unknown): Promise<unknown> {
    const running = Promise.resolve(after).then(step);
    running.catch(ignore);
    this.started.push(running);
    return running;
  }
}

function postponable(close: Method): Method {
  let closing: unknown;
  return (...args) => {
    const postpone = lookUp(POSTPONE, currentScope()) as Postpone | undefined;
    if (!postpone) return close(...args);
    // A second hook may have asked whether the client is still open, and heard yes. Pools refuse a second close.
    return postpone(() => (args.length > 0 ? close(...args) : (closing ??= close())));
  };
}
