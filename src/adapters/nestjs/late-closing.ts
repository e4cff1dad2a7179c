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
import { sharedState } from '../../scope/shared.js';
import { currentScope, lookUp, runWithEntry } from '../../scope/storage.js';
import type { Attempt } from '../../transactions/attempt.js';
import { ROUTER } from '../../transactions/driver.js';
import { managerOf } from '../../transactions/manager.js';
import type { Container } from './internals.js';

/** Postpones the hook that is running, and runs `close` at the release. */
type Postpone = (close: () => unknown) => Promise<unknown>;

const HOOKS = ['onModuleDestroy', 'beforeApplicationShutdown', 'onApplicationShutdown'];
const CLOSERS = ['end', 'close', 'destroy', 'disconnect', '$disconnect', 'quit'];
/** The key of a hook's `Postpone` in its async scope. A call from anywhere else closes at once. */
const POSTPONE = {};

/**
 * Whether a user's own driver has a client whose closing can't be postponed. The driver's handle is all that we know
 * of its client, and it may have no method that closes.
 */
export function hasHiddenClient(container: Container): boolean {
  const inUse = [...sharedState().transactions].map((call) => (call as Partial<Attempt>).manager);
  const canClose = (handle: unknown): boolean => isObject(handle) && CLOSERS.some((name) => name in handle);
  return [...container.singletons().map(managerOf), ...inUse].some(
    (manager) => manager && !(ROUTER in manager.driver) && !canClose(manager.driver.handle),
  );
}

export class LateClosing {
  /** Every hook and postponed close. Nest hears of no failure until the end, or Nest 11 would skip the other hooks. */
  private readonly started: Promise<unknown>[] = [];
  private readonly patches = new ExitStack();
  private fulfilReleased: () => void = ignore;
  private readonly released = new Promise<void>((resolve) => (this.fulfilReleased = resolve));
  /** For each provider, the postponed hooks that its own must wait for. It may be a tunnel that their pool needs. */
  private readonly hooksAhead = new Map<object, Promise<unknown>>();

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
    this.fulfilReleased();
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
    const ahead = this.hooksAhead.get(provider);
    return new Promise((letNestGoOn) => {
      // The later hooks of this provider, and the hooks of all that is injected into it, must wait for this one.
      const postponeHook = (): void => {
        for (const each of this.container.withDependencies(provider)) {
          this.hooksAhead.set(each, Promise.allSettled([this.hooksAhead.get(each), running]));
        }
        letNestGoOn(undefined);
      };
      const postpone: Postpone = (close) => {
        postponeHook();
        return this.start(this.released, () => runWithEntry(POSTPONE, undefined, close));
      };
      const running = this.start(ahead, () => runWithEntry(POSTPONE, postpone, hook));
      if (ahead) postponeHook();
      else running.then(letNestGoOn, letNestGoOn);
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
    // Close only once. A second hook may have found the client still open, and a pool refuses a second close.
    return postpone(() => (args.length > 0 ? close(...args) : (closing ??= close())));
  };
}
