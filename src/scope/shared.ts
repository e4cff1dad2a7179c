/**
 * The state of the package. It is one object on `globalThis`, so that all installed copies of one version share it.
 * A feature adds a field of its own type with `declare module`, and fills it at first use.
 */
import { ContextError } from '../core/misuse.js';
import type { DiagnosticEvent } from './events.js';
import type { Scope } from './scope.js';

/** The version in package.json. */
export const VERSION = '0.3.0';

const STATE: unique symbol = /* @__PURE__ */ Symbol.for(`context-decorators@${VERSION}`);

export interface SharedState {
  /** It is made only once a feature needs it, so that other code pays nothing for it. */
  storage: Storage | undefined;
  /** Each attempt at a transaction, until its last hook has run, and each call that pauses before a retry. */
  readonly transactions: Set<CallState>;
  /** How many running calls may retry. `drain` waits for them, also between an attempt and its pause. */
  retrying: number;
  /** There is one only while someone listens. */
  observer: Observer | undefined;
  /** See `refuseOtherVersions`. */
  hasReservedProcess: boolean;
}

export interface Storage {
  getStore(): Scope | undefined;
  run<R>(scope: Scope, body: () => R): R;
}

export interface CallState {
  /** `Class.method`. */
  readonly method: string;
  /** By `performance.now()`. */
  readonly since: number;
}

/** The async context of a call, other libraries' stores included. */
export interface Origin {
  runInAsyncScope(body: () => void): void;
}

export interface Observer {
  captureOrigin(): Origin;
  /** Runs no listener before it returns, so it is safe in the middle of a change. `origin` defaults to the caller's. */
  emit(event: DiagnosticEvent, origin?: Origin): void;
  /** Runs `change`, and then delivers its events at once. That saves capturing their origin. */
  flushAfter<R>(change: () => R): R;
}

let state: SharedState | undefined;

/** Returns the state if any copy has made it. */
export function peekSharedState(): SharedState | undefined {
  return (state ??= (globalThis as { [STATE]?: SharedState })[STATE]);
}

export function sharedState(): SharedState {
  return peekSharedState() ?? createState();
}

function createState(): SharedState {
  state = {
    storage: undefined,
    transactions: new Set(),
    retrying: 0,
    observer: undefined,
    hasReservedProcess: false,
  };
  Object.defineProperty(globalThis, STATE, { value: state, configurable: true });
  return state;
}

/**
 * Two versions can't see each other's locks and transactions, so only the first to use any may do so. Every version
 * reads one of three globals before it takes a key or begins a transaction. This version throws if it finds them
 * set. Otherwise it sets them to an object that throws when another version reads it.
 */
export function refuseOtherVersions(where: string): void {
  if (!sharedState().hasReservedProcess) reserveProcess(where);
}

function reserveProcess(where: string): void {
  const refuse = (what: string): never => {
    throw new ContextError(
      `${what}: another version of context-decorators in this process uses locks or transactions, and neither ` +
        `would see the other's. Install one version only: "npm ls context-decorators" shows who brings each.`,
    );
  };
  const names = ['lock-tables', 'limit-tables', 'activity'].map((name) =>
    Symbol.for(`context-decorators.${name}.v1`),
  );
  if (names.some((name) => name in globalThis)) refuse(where);
  const value = {};
  for (const member of ['inProcess', 'byProvider', 'get', 'transactions'])
    Object.defineProperty(value, member, { get: () => refuse('A lock or transaction') });
  for (const name of names) Object.defineProperty(globalThis, name, { value, configurable: true });
  sharedState().hasReservedProcess = true;
}
