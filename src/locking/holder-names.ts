/** Asks a provider who holds a key, so seldom that a storm of refusals doesn't become a storm of commands. */
import { ignore, promised } from '../core/thenable.js';
import type { Request } from './call-owner.js';
import type { Refusal } from './errors.js';
import type { LockProvider } from './provider.js';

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
  { provider, options }: Request,
): Promise<void> | undefined {
  const { key, heldBy, code } = refusal;
  // Nobody sees the error of a skipped call.
  if (!provider?.holderOf || heldBy || code === 'ERR_LOCK_UNAVAILABLE' || options.ifBusy === 'skip')
    return undefined;
  return askAbout(key as string, provider)?.answer.then((holder) => {
    if (typeof holder === 'string') refusal.heldBy = holder;
  });
}

function askAbout(key: string, provider: LockProvider): Ask | undefined {
  const now = performance.now();
  let second = seconds.get(provider);
  if (!second || now - second.since >= 1000)
    seconds.set(provider, (second = { since: now, count: 0, latest: new Map() }));
  const latest = second.latest.get(key);
  if (latest?.isAnswered === false || second.count === ASKS_A_SECOND) return latest;

  const answer = promised(() => provider.holderOf?.(key), undefined).catch(ignore);
  const ask = { answer, isAnswered: false };
  void answer.then(() => (ask.isAnswered = true));
  second.count++;
  second.latest.set(key, ask);
  return ask;
}
