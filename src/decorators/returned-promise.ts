/**
 * A decorated method returns a new promise, which also waits for the exit. If the method isn't `async`, its declared
 * type still describes what it returned itself, so the caller may ask the new promise, the *stand-in*, for members that
 * no promise has. A promise's own members, such as `abort()`, are passed on. Asking for a member of a lazy query, such
 * as `where`, *refines* it: the caller is still writing that query, so it must not run.
 */
import { kindOf } from '../core/kinds.js';
import { nameOf } from '../core/misuse.js';
import { logRejection } from '../core/notify.js';
import type { Call } from '../core/protocol.js';
import { adopt, ignore, isThenable, mayBeLazy, NativePromise, READY } from '../core/thenable.js';

/** With stacked decorators, the outer stand-in uses this key to tell the inner one what the caller has asked for. */
const NOTE: unique symbol = Symbol.for('context-decorators.note');

type Members = Record<PropertyKey, unknown> & PromiseLike<unknown>;

/** The only symbols that count as members. Node keeps a promise's async context under others. */
const SYMBOLS: readonly PropertyKey[] = [Symbol.asyncIterator, Symbol.dispose, Symbol.asyncDispose];

class RefinedError extends TypeError {}

/** What one call of a method that isn't `async` has returned. */
export class Returned {
  private hasReturned?: boolean;
  private value: Members | undefined;
  /** Each member that the caller has asked for, and whether that was passed on to `value`. */
  private asked: Map<PropertyKey, boolean> | undefined;
  private hasStarted?: boolean;
  private hasToldCaller?: boolean;

  /** @param passesOn Whether to pass members on. Under a lock they would be there only if the lock was free. */
  constructor(
    private readonly call: Call,
    private readonly passesOn: boolean,
  ) {}

  /** Takes the method's result, and returns what its contexts should wait for. */
  take(result: unknown): unknown {
    this.hasReturned = true;
    if (!isThenable(result) || isBarePromise(result)) return result;
    const value = (this.value = result as Members);
    // Under a context that waits, and at a retry, the caller has asked before the method ran.
    this.hasStarted = false;
    this.asked?.forEach((_, key) => this.note(key));
    if (!mayBeLazy(value)) return value;
    // Start it a microtask later, when the caller's synchronous code has run.
    return READY.then(() => {
      const key = this.refinementOf(value);
      this.hasStarted = key === undefined;
      if (key === undefined) return adopt(value);
      const error = this.refusal(key);
      // The caller has seen only that its method "is not a function".
      if (!this.hasToldCaller) console.error(error);
      throw error;
    });
  }

  /** Returns the call's `result`, or a stand-in for it if that is a promise of which the caller may expect more. */
  standIn(result: unknown): unknown {
    if (!isThenable(result)) return result;
    if (this.hasReturned && !this.value) return inGlobalPromise(result);
    // Make a new promise, since a runner may share `result` among calls.
    const promise: Promise<unknown> = new Promise((resolve, reject) => {
      result.then(resolve, (error: unknown) => {
        // The caller has had a `TypeError` already, and so never got to await this.
        if (error instanceof RefinedError) promise.catch(ignore);
        reject(error);
      });
    });
    // Only a lookup that the promise itself can't answer reaches its prototype.
    const members = new Proxy(Object.create(Promise.prototype) as object, {
      get: (base, key, self): unknown => {
        if (key === NOTE) return this.note.bind(this);
        return isMember(base, key) ? this.ask(key, promise) : Reflect.get(base, key, self);
      },
      has: (base, key) => key in base || this.passes(key),
      set: (base, key, value, self) =>
        isMember(base, key) && this.passes(key)
          ? Reflect.set(this.value as Members, key, value)
          : Reflect.set(base, key, value, self),
    });
    return Object.setPrototypeOf(promise, members);
  }

  /** Returns a member of `query` that the caller has asked for and wasn't given, if there is one. */
  private refinementOf(query: Members): PropertyKey | undefined {
    for (const [key, wasPassedOn] of this.asked ?? [])
      if (!wasPassedOn && query[key] !== undefined) return key;
    return undefined;
  }

  /** Whether the stand-in passes `key` on. A builder's members aren't, since they would run it outside the contexts. */
  private passes(key: PropertyKey): boolean {
    const { value } = this;
    return this.passesOn && !!value && (key === 'abort' || kindOf(value) === 'Promise') && key in value;
  }

  private ask(key: PropertyKey, promise: Promise<unknown>): unknown {
    const value = this.value as Members;
    const member = this.value?.[key];
    if (this.passes(key)) {
      if (typeof member !== 'function') return member;
      this.note(key, true);
      return forwarding(value, member as () => unknown, promise);
    }
    if (!this.note(key) || !member) return undefined;
    // The stand-in of a decorator further in answers for a key that it doesn't have.
    if (!mayBeLazy(this.value)) return key in value ? undefined : member;
    return () => {
      this.hasToldCaller = true;
      throw this.refusal(key);
    };
  }

  /** Records that the caller has asked for `key`, and returns whether that may be a refinement. */
  private note(key: PropertyKey, wasPassedOn = false): boolean {
    if (key === 'abort' || this.hasStarted) return false;
    (this.asked ??= new Map()).set(key, wasPassedOn);
    if (!wasPassedOn) (this.value?.[NOTE] as Returned['note'] | undefined)?.(key);
    return true;
  }

  private refusal(key: PropertyKey): TypeError {
    return new RefinedError(
      `${nameOf(this.call, '')}: its caller refined the query with ${String(key)}, so it didn't run. A decorated ` +
        `method can't return a builder: finish the query in the method, or list the method in except.`,
    );
  }
}

function isMember(promise: object, key: PropertyKey): boolean {
  return !(key in promise) && (typeof key === 'string' || SYMBOLS.includes(key));
}

function isBarePromise(value: object): boolean {
  return (
    Object.getPrototypeOf(value) === NativePromise.prototype &&
    Object.getOwnPropertyNames(value).length === 0 &&
    !SYMBOLS.some((key) => key in value)
  );
}

/** Where the application has replaced `Promise`, as with Bluebird, its callers use the methods of that one. */
export function inGlobalPromise(promise: PromiseLike<unknown>): PromiseLike<unknown> {
  return Promise === NativePromise ? promise : Promise.resolve(promise);
}

function forwarding(returned: Members, method: () => unknown, standIn: Promise<unknown>): unknown {
  return (...args: unknown[]): unknown => {
    const answer: unknown = Reflect.apply(method, returned, args);
    if (answer === returned) return standIn;
    if (!isThenable(answer)) return answer;
    // After `call().json()` nobody may await the stand-in. The caller meets the method's failure in `answer`, but an
    // exit's own failure doesn't show there, so log it.
    const exitFailure = standIn.catch((error: unknown) =>
      adopt(returned).then(
        () => NativePromise.reject(error),
        (own: unknown) => Object.is(own, error) || NativePromise.reject(error),
      ),
    );
    logRejection("A context's exit", exitFailure);
    return answer;
  };
}
