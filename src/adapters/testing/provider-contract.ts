/**
 * What a lock provider must do, as cases that any test framework can run. A case has three *replicas*. Each is a
 * provider that stands for one process, and is called as the locks would call it.
 */
import { expected } from '../../core/misuse.js';
import { checkChoice, checkOptions, checkType } from '../../core/options.js';
import type { Lease, LockProvider, Share } from '../../locking/provider.js';
import { pause, withTimeLimit } from '../../scope/wait.js';

const FEATURES = ['waiting', 'sharing', 'tokens', 'confirm', 'holderOf'] as const;
type Feature = (typeof FEATURES)[number];

const READ: Share = { mode: 'read' };
const limit = (permits: number): Share => ({ mode: 'limit', permits });
const TIMEOUT_MS = 15_000;
const POLL_MS = 5;

class Replica {
  /**
   * @param end Aborts when the case has ended, which ends every wait.
   * @param held The leases of all the case's replicas. Those that are left at its end are released.
   */
  constructor(
    readonly provider: LockProvider,
    readonly key: string,
    private readonly end: AbortSignal,
    private readonly held: Set<Lease>,
  ) {}

  async take(share?: Share, key = this.key): Promise<Lease> {
    const lease = await this.attempt(share, key);
    check(lease, `A free ${share ? 'share' : 'key'} was refused.`);
    return lease;
  }

  async isBusy(share?: Share): Promise<boolean> {
    const lease = await this.attempt(share);
    await lease?.release();
    return !lease;
  }

  /** Tries and waits until it has a lease. */
  wait(share?: Share, isStandby = false): Promise<Lease> {
    const { provider, key } = this;
    const options = { signal: this.end, isStandby };
    const inQueue = (): Promise<Lease | undefined> | undefined =>
      share ? provider.acquireShared?.(key, share, options) : provider.acquire?.(key, options);
    const ask = async (): Promise<Lease | undefined> =>
      (await this.attempt(share)) ?? this.keep(await inQueue());
    return until(ask, 'A waiter never got a key that was released.');
  }

  private async attempt(share: Share | undefined, key = this.key): Promise<Lease | undefined> {
    const { provider } = this;
    this.end.throwIfAborted();
    check(!share || provider.tryAcquireShared !== undefined, lacks('tryAcquireShared', 'sharing'));
    return this.keep(await (share ? provider.tryAcquireShared?.(key, share) : provider.tryAcquire(key)));
  }

  /** Returns a lease that is released at most once: by the case, or at its end. */
  private async keep(lease: Lease | undefined): Promise<Lease | undefined> {
    if (!lease) return undefined;
    const release = (): unknown => this.held.delete(kept) && lease.release();
    const kept = { release, token: lease.token, confirm: lease.confirm?.bind(lease) } as Lease;
    this.held.add(kept);
    if (this.end.aborted) await release();
    return kept;
  }
}

type Case = (a: Replica, b: Replica, c: Replica) => Promise<void>;

/** The cases by name, in groups. A group's name lists the features that its cases need. */
const CASES: Record<string, Record<string, Case>> = {
  locking: {
    async 'a key is busy for every process until it is released'(a, b) {
      const lease = await a.take();
      check((await a.isBusy()) && (await b.isBusy()), 'A key was given to a second holder.');
      await lease.release();
      await b.take();
    },
    async 'keys that differ in any way are different locks'(a, b) {
      const endings = [
        '',
        ' ',
        'a',
        'A',
        ':a',
        '/..',
        "'; --",
        '{a}',
        '}',
        '*',
        '\n',
        '\0',
        '\u00e9',
        'e\u0301',
        'x'.repeat(5000),
      ];
      for (const [i, ending] of endings.entries()) await (i % 2 ? a : b).take(undefined, a.key + ending);
    },
    'processes that race for a key never hold it together': (...replicas) => race(replicas, [undefined], 1),
  },
  tokens: {
    async 'tokens rise from lease to lease, waited for or not'(a, b) {
      let lease = await a.take();
      for (const replica of [b, a, b]) {
        const { token } = lease;
        [lease] = await Promise.all([replica.wait(), lease.release()]);
        check(token !== undefined, lacks('token on its lease', 'tokens'));
        check((lease.token ?? token) > token, "A token wasn't higher than the one before.");
      }
    },
  },
  confirm: {
    async 'a lease that is held is confirmed'(a) {
      const lease = await a.take();
      check(lease.confirm !== undefined, lacks('confirm on its lease', 'confirm'));
      await lease.confirm();
    },
  },
  holderOf: {
    async 'holderOf describes a holder, and nobody for a free key'(a, { provider, key }) {
      check(provider.holderOf !== undefined, lacks('holderOf', 'holderOf'));
      check((await provider.holderOf(key)) === undefined, 'A free key had a holder.');
      await a.take();
      check(await provider.holderOf(key), 'A held key had no holder.');
    },
  },
  waiting: {
    async 'a waiter that is aborted rejects, and a standby behind it gets the key'(a, b, c) {
      check(b.provider.acquire !== undefined, lacks('acquire', 'waiting'));
      const [lease, controller] = [await a.take(), new AbortController()];
      const aborted = b.provider.acquire(b.key, controller).then(
        (late) => late?.release(),
        () => 'rejected',
      );
      const next = Promise.allSettled([c.wait(undefined, true)]);
      await a.isBusy();
      controller.abort();
      check((await aborted) === 'rejected', "An aborted wait didn't reject.");
      await lease.release();
      check((await next)[0].status === 'fulfilled', 'The key was not passed on.');
    },
  },
  sharing: {
    async 'readers hold a key together, and a writer alone'(a, b, c) {
      for (const reader of [await a.take(READ), await a.take(READ), await b.take(READ)]) {
        check((await a.isBusy()) && (await c.isBusy()), 'A writer was let in beside a reader.');
        await reader.release();
      }
      await a.take();
      check((await a.isBusy(READ)) && (await b.isBusy(READ)), 'A reader was let in beside a writer.');
    },
    'readers and writers that race never overlap': (...replicas) =>
      race(replicas, [READ, undefined, READ], Infinity),
    async 'a limit gives its permits and no more, and takes one back while the others stay'(a, b, c) {
      const [first] = [await a.take(limit(3)), await a.take(limit(3)), await b.take(limit(3))];
      check((await a.isBusy(limit(3))) && (await c.isBusy(limit(3))), 'A fourth of 3 permits was given.');
      await Promise.all([c.wait(limit(3)), first.release()]);
      check(await a.isBusy(limit(3)), 'A release freed more than one permit.');
    },
    'processes that disagree on the permits never hold more than the larger number': (...replicas) =>
      race(replicas, [limit(1), limit(2), limit(3)], 3),
    async "a limit is counted apart from the key's lock"(a, b) {
      await a.take();
      await a.take(limit(1));
      check(await b.isBusy(limit(1)), 'A second of 1 permit was given.');
    },
  },
  'sharing waiting': {
    async 'a writer that waits goes before later readers, in any process'(a, b, c) {
      const reader = await a.take(READ);
      const readersWait = until(
        async () => (await a.isBusy(READ)) && c.isBusy(READ),
        'Readers kept passing a writer.',
      );
      const [writer] = await Promise.all([b.wait(), readersWait.then(() => reader.release())]);
      await Promise.all([a.wait(READ), c.wait(READ), writer.release()]);
    },
  },
};

/**
 * Returns the cases that a {@link LockProvider} must pass, for any test framework. A case's `run` rejects if it fails. Each
 * uses a key of its own, and releases what it took. They need real timers.
 *
 * @param newProvider Is called three times in each case. Each provider stands for a process on the same server.
 * @example
 * declare function test(name: string, run: () => Promise<void>): void;
 * const provider = new MemoryLocks();
 * for (const { name, run } of lockProviderContract(() => provider, { without: ['holderOf'] })) test(name, run);
 */
export function lockProviderContract(
  newProvider: () => LockProvider | PromiseLike<LockProvider>,
  options: {
    /** The optional features that the provider doesn't have. Their cases are left out. @default [] */
    readonly without?: readonly ('waiting' | 'sharing' | 'tokens' | 'confirm' | 'holderOf')[];
  } = {},
): { readonly name: string; readonly run: () => Promise<void> }[] {
  const where = 'lockProviderContract';
  checkType(where, 'its first argument', newProvider, 'function');
  checkOptions(where, options, ['without']);
  const { without = [] } = options;
  if (!Array.isArray(options.without ?? [])) throw expected(where, 'without to be an array', without);
  for (const feature of without) checkChoice(where, 'each of without', feature, FEATURES);

  async function run(body: Case): Promise<void> {
    const key = `contract-${Math.random().toString(36).slice(2)}`;
    const [end, held] = [new AbortController(), new Set<Lease>()];
    const open = async (): Promise<Replica> => new Replica(await newProvider(), key, end.signal, held);
    try {
      await body(await open(), await open(), await open());
    } finally {
      end.abort();
      await Promise.allSettled([...held].map(async (lease) => await lease.release()));
    }
  }
  return Object.entries(CASES)
    .filter(([needs]) => !without.some((feature) => needs.includes(feature)))
    .flatMap(([, cases]) => Object.entries(cases).map(([name, body]) => ({ name, run: () => run(body) })));
}

/** Each replica runs two loops, which go through `shares`. A writer must be alone, and others at most `most` at once. */
async function race(replicas: Replica[], shares: (Share | undefined)[], most: number): Promise<void> {
  const holders: (Share | undefined)[] = [];
  const loop = async (replica: Replica, start: number): Promise<void> => {
    for (let round = start; round < start + 3; round++) {
      const share = shares[round % shares.length];
      const lease = await replica.wait(share);
      holders.push(share);
      check(
        holders.length <= (holders.includes(undefined) ? 1 : most),
        `${holders.length} held the key at once.`,
      );
      await pause(POLL_MS);
      holders.splice(holders.indexOf(share), 1);
      await lease.release();
    }
  };
  await Promise.all([...replicas, ...replicas].map(loop));
}

/** Repeats `look` until it finds something. After a timeout, `look` throws once the case has ended, and so stops it. */
function until<T>(look: () => Promise<T | undefined | false>, failure: string): Promise<T> {
  const repeat = async (): Promise<T> => (await look()) || pause(POLL_MS).then(repeat);
  return withTimeLimit(repeat(), TIMEOUT_MS, () => new Error(failure));
}

function lacks(member: string, feature: Feature): string {
  return `The provider has no ${member}. Add it, or pass { without: ['${feature}'] }.`;
}

function check(condition: unknown, failure: string): asserts condition {
  if (!condition) throw new Error(failure);
}
