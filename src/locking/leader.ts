import { run } from '../core/engine.js';
import { expected, nameOf } from '../core/misuse.js';
import { checkOptions } from '../core/options.js';
import { RUN, type Call, type Runner } from '../core/protocol.js';
import { ignore } from '../core/thenable.js';
import { layerDecorator, refuseBareUse } from '../decorators/dialects.js';
import type { CallAt, Decorator } from '../decorators/types.js';
import { Cancellation, currentCancellation, withCancellation } from '../scope/cancellation.js';
import { sharedState } from '../scope/shared.js';
import { currentScope, runInScope } from '../scope/storage.js';
import { waitFor } from '../scope/wait.js';
import { keyText, type Key } from './keys.js';
import { keyedFactory, type KeyOptions } from './locked.js';
import { LockManager } from './manager.js';
import { checkLockOptions, type LockOptions } from './options.js';
import { lossOf, type Grant } from './primitive.js';
import { policyOf } from './tables.js';

/** The pause after the provider has failed. It doubles with each failure in a row. */
const [FIRST_PAUSE_MS, LONGEST_PAUSE_MS] = [50, 1000];

type LeaderOptions<CallType> = Required<KeyOptions<CallType, Key>> & Pick<LockOptions, 'onReleaseError'>;

declare module '../scope/shared.js' {
  interface SharedState {
    /** The running `@leader` calls, whether they lead or follow. */
    campaigns?: Set<{
      readonly self: unknown;
      readonly stop: Cancellation;
      readonly ending: Promise<unknown>;
    }>;
  }
}

/**
 * Runs a method on one replica at a time. The call waits for the key without limit, runs the body while it has the
 * key, and after a loss waits for it again. When its caller's signal aborts, it lets the body settle and returns
 * `undefined`.
 *
 * @example
 * declare const provider: LockProvider;
 * declare function sendNextBatch(): Promise<void>;
 *
 * class Outbox {
 *   @leader({ key: 'relay', provider })
 *   async relay(): Promise<void> {
 *     while (!currentSignal()?.aborted) await sendNextBatch();
 *   }
 * }
 */
export function leader<T, C, D>(
  options: LeaderOptions<CallAt<T, C, D>>,
): Decorator<
  T,
  C,
  D,
  true,
  undefined,
  'A leader that is stopped returns undefined: add that to the result type'
>;
export function leader(...args: unknown[]): unknown {
  refuseBareUse('@leader', args);
  const [options] = args as [Partial<LeaderOptions<Call>>];
  return layerDecorator('@leader', undefined, (where) => {
    checkOptions(where, options, ['key', 'provider', 'onReleaseError']);
    checkLockOptions(where, options);
    if (options.provider === undefined)
      throw expected(where, 'a provider, which the replicas share', undefined);
    if (Array.isArray(options.key)) keyText(where, options.key);
    const policy = policyOf({ timeoutMs: Infinity, onReleaseError: options.onReleaseError }, undefined, true);
    const factory = keyedFactory(where, options, policy, (keys, provider): Runner => {
      // An empty list would make every replica the leader.
      if (keys.length !== 1) throw expected(where, 'one key', keys);
      return {
        [RUN]: (body, call) => startCampaign(() => new LockManager(keys, provider, policy), body, call),
      };
    });
    return { factory, isAsync: true };
  });
}

/** Stops each `@leader` call whose `self` passes `isMine`, and waits until its key has passed on. It never rejects. */
export async function stopLeaders(reason: Error, isMine: (self: unknown) => boolean): Promise<void> {
  const campaigns = [...(sharedState().campaigns ?? [])].filter(({ self }) => isMine(self));
  for (const { stop } of campaigns) stop.abort(reason);
  await Promise.allSettled(campaigns.map(({ ending }) => ending));
}

async function startCampaign(
  newLock: () => LockManager,
  body: (value: unknown) => unknown,
  call?: Call,
): Promise<unknown> {
  const campaigns = (sharedState().campaigns ??= new Set());
  const stop = new Cancellation(currentCancellation());
  const ending = runInScope(withCancellation(stop, currentScope()), () =>
    campaign(newLock, body, stop, call),
  );
  const entry = { self: call?.self, stop, ending };
  campaigns.add(entry);
  try {
    return await ending;
  } finally {
    campaigns.delete(entry);
    stop.end();
  }
}

async function campaign(
  newLock: () => LockManager,
  body: (value: unknown) => unknown,
  stop: Cancellation,
  call?: Call,
): Promise<unknown> {
  for (let failures = 0; !stop.check();) {
    const lock = newLock();
    // It is set once this call leads.
    let grant = undefined as Grant | undefined;
    try {
      const result = await run(lock, () => ((grant = lock.latest?.grants[0]), body(undefined)), call);
      if (!stop.check()) return result;
    } catch (error) {
      if (stop.check()) break;
      // Only the provider's failure, or the loss of this key, leads to another campaign.
      if (grant ? !lossOf(grant) : !isProvidersFault(error)) throw error;
      failures = grant ? 0 : failures + 1;
      if (failures === 1) console.error('%s is waiting for its provider:', nameOf(call, '@leader'), error);
      const pauseMs = Math.min(LONGEST_PAUSE_MS, FIRST_PAUSE_MS * 2 ** failures) * (0.5 + Math.random() / 2);
      await waitFor(() => ignore, pauseMs, ignore, stop).catch(ignore);
    }
  }
  return undefined;
}

function isProvidersFault(error: unknown): boolean {
  const { code } = Object(error) as { code?: unknown };
  return code === 'ERR_LOCK_UNAVAILABLE' || code === 'ERR_LOCK_LOST';
}
