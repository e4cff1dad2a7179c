/** Asks a provider who holds a key, so seldom that a storm of refusals doesn't become a storm of commands. */
import { ignore, promised } from '../core/thenable.js';
import type { Refusal } from './errors.js';
import type { LockProvider, Share } from './provider.js';

const ASKS_A_SECOND = 20;

interface Ask {
  readonly answer: Promise<unknown>;
  isAnswered: boolean;
}

/** For each provider, what it has been asked in the current second. */
const seconds = new WeakMap<LockProvider, { since: number; count: number; latest: Map<string, Ask> }>();

/** Fills in `heldBy` for a key that another process has. It never rejects. */
export function nameRemoteHolder(
  refusal: Refusal,
  provider: LockProvider,
  share?: Share,
): Promise<void> | undefined {
  if (!provider.holderOf || refusal.heldBy || refusal.code === 'ERR_LOCK_UNAVAILABLE') return undefined;
  const key = refusal.key as string;
  const now = performance.now();
  let second = seconds.get(provider);
  if (!second || now - second.since >= 1000)
    seconds.set(provider, (second = { since: now, count: 0, latest: new Map() }));

  const name = `${String(share?.mode)} ${key}`;
  if (second.latest.get(name)?.isAnswered !== false && second.count < ASKS_A_SECOND) {
    const answer = promised(() => (share ? provider.holderOf?.(key, share) : provider.holderOf?.(key)));
    const ask: Ask = {
      answer: answer.catch(ignore).finally(() => (ask.isAnswered = true)),
      isAnswered: false,
    };
    second.count++;
    second.latest.set(name, ask);
  }
  return second.latest.get(name)?.answer.then((holder) => {
    if (typeof holder === 'string') refusal.heldBy = holder;
  });
}
