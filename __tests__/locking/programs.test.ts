/** Random programs of every kind of hold, transactions and savepoints, which nest, run in parallel, fail and time out. */
import {
  currentSignal,
  lock,
  Mutex,
  ReadWriteLock,
  Semaphore,
  within,
  type LockProvider,
} from 'context-decorators';
import { MemoryLocks } from 'context-decorators/testing';
import { snapshot } from 'context-decorators/diagnostics';
import fc from 'fast-check';
import { flush } from '../support/gate.js';
import { sized } from '../support/size.js';
import { FakeDatabase } from './fake-database.js';
import { limitOf } from './kinds.js';
import { useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

type Propagation = 'join' | 'savepoint' | 'new' | 'suspend';
interface Limits {
  timeoutMs: number | undefined;
  minHoldMs: number | undefined;
  maxHoldMs: number | undefined;
}
interface Hold {
  of: 'keys' | 'limit' | 'Mutex' | 'Semaphore' | 'ReadWriteLock';
  keys: string[];
  /** 1 for a hold that excludes. A reader's is `Infinity`. */
  permits: number;
}
type Step =
  | { kind: 'sleep'; ms: number }
  | { kind: 'statement' | 'fail' }
  | { kind: 'hold'; hold: Hold; limits: Limits; body: Step }
  | { kind: 'transaction'; propagation: Propagation; body: Step }
  | { kind: 'in turn' | 'in parallel'; steps: Step[] };

const ms = fc.integer({ min: 1, max: 30 });
const rarely = (value: fc.Arbitrary<number>) =>
  fc.oneof({ weight: 6, arbitrary: fc.constant(undefined) }, value);
const limits = fc.record({
  timeoutMs: rarely(ms),
  minHoldMs: rarely(fc.integer({ min: 1, max: 10 })),
  maxHoldMs: rarely(fc.integer({ min: 10, max: 30 })),
});
const onKeys = (permits: number) =>
  [['a'], ['b'], ['a', 'b']].map((keys): Hold => ({ of: 'keys', keys, permits }));
const named = (of: Hold['of'], permits = 1): Hold => ({
  of,
  keys: [`${of} ${of === 'limit' ? permits : ''}`],
  permits,
});
const OBJECTS = [
  named('Mutex'),
  named('Semaphore'),
  named('ReadWriteLock'),
  named('ReadWriteLock', Infinity),
];
const HOLDS = {
  'locks on keys': onKeys(1),
  'readers and writers': [...onKeys(1), ...onKeys(Infinity)],
  objects: OBJECTS,
  'every kind': [
    ...onKeys(1),
    ...onKeys(Infinity),
    ...OBJECTS,
    named('limit'),
    named('limit'),
    named('limit', 2),
  ],
};

function steps(holds: Hold[], propagations: Propagation[], groups: ('in turn' | 'in parallel')[], depth = 5) {
  const kind = <const Kind>(...kinds: Kind[]) => fc.constantFrom(...kinds);
  const leaf = fc.oneof(
    { weight: 2, arbitrary: fc.record({ kind: kind('sleep'), ms }) },
    fc.record({ kind: kind('statement', 'statement', 'fail') }),
  );
  let body: fc.Arbitrary<Step> = leaf;
  for (let level = 0; level < depth; level++) {
    const group = fc.record({ kind: kind(...groups), steps: fc.array(body, { minLength: 2, maxLength: 3 }) });
    body = fc.oneof(
      leaf,
      { weight: 3, arbitrary: fc.record({ kind: kind('hold'), hold: kind(...holds), limits, body }) },
      {
        weight: 3,
        arbitrary: fc.record({ kind: kind('transaction'), propagation: kind(...propagations), body }),
      },
      { weight: 3, arbitrary: group },
    );
  }
  return body;
}

const anyProgram = (holds: Hold[]) =>
  steps(holds, ['join', 'savepoint', 'savepoint', 'new', 'suspend'], ['in turn', 'in parallel']);
/** It always asks for the same hold, and has no savepoint beside parallel work, so it can be in no cycle. */
const safeProgram = (holds: Hold[]) =>
  fc.oneof(
    ...holds.flatMap((hold) => [
      steps([hold], ['join'], ['in turn', 'in parallel']),
      steps([hold], ['join', 'savepoint', 'new'], ['in turn']),
    ]),
  );

/** A body or a transaction, which has its holds until it ends or its signal aborts. */
interface Holder {
  holds: Set<Hold>;
  signal: AbortSignal | undefined;
  /** For a body: the transaction that it was started in. */
  transaction?: Holder | undefined;
  isTransaction: boolean;
  hasEnded?: boolean;
}

interface Surroundings {
  provider: LockProvider | undefined;
  holders: Holder[];
  transaction?: Holder | undefined;
}

const sleep = (delay: number) => new Promise((resolve) => setTimeout(resolve, delay));

class Run {
  readonly errors = new Set<string>();
  readonly overlaps: string[] = [];
  readonly unsettled = new Set<Step[]>();
  private readonly database = new FakeDatabase();
  readonly objects = { Mutex: new Mutex(), Semaphore: new Semaphore(1), ReadWriteLock: new ReadWriteLock() };
  private readonly holders = new Set<Holder>();

  /** @param outside The one object that may be held outside transactions. */
  constructor(private readonly outside?: Hold['of']) {
    this.database.beforeEnd = () => sleep(3);
  }

  async take(step: Step, around: Surroundings): Promise<void> {
    const ticket = [step];
    this.unsettled.add(ticket);
    try {
      await this.perform(step, around);
    } catch (error) {
      const { name, message } = error as Error;
      this.errors.add(message.includes('maxWaitMs') ? 'a stall' : name);
      throw error;
    } finally {
      this.unsettled.delete(ticket);
    }
  }

  private async perform(step: Step, around: Surroundings): Promise<unknown> {
    switch (step.kind) {
      case 'sleep':
        return sleep(step.ms);
      case 'statement':
        return this.query(around);
      case 'fail':
        throw new Error('body');
      case 'in turn':
        for (const each of step.steps) await this.take(each, around);
        return;
      // A failure leaves the other branches running, through the rollback and beyond.
      case 'in parallel':
        return Promise.all(step.steps.map((each) => this.take(each, around)));
      case 'hold':
        return this.hold(step, around);
      case 'transaction': {
        const { propagation, body } = step;
        const isOutermost = propagation === 'new' || !around.transaction;
        const inside = () => {
          if (propagation === 'suspend') return this.take(body, { ...around, transaction: undefined });
          return isOutermost ? this.holding(new Set(), body, around, true) : this.take(body, around);
        };
        return this.database.tx(inside, { propagation });
      }
    }
  }

  /** The transaction keeps each hold whose body this is. Another holder before its end could lose an update. */
  private query({ holders, transaction }: Surroundings) {
    const answer = this.database.query();
    const bodies = holders.filter((holder) => holder.transaction === transaction && !holder.hasEnded);
    for (const hold of bodies.flatMap(({ holds }) => [...holds]))
      if (hold.permits !== 2) keep(hold, transaction);
    return answer;
  }

  private hold(step: Step & { kind: 'hold' }, around: Surroundings): Promise<unknown> {
    const { hold, limits } = step;
    const { timeoutMs = Infinity } = limits;
    const { provider, transaction } = around;
    const body = () => {
      this.checkRivals(hold, around);
      if (hold.of === 'keys') keep(hold, transaction);
      // A cycle through a limit of several goes unseen, so its body waits for nothing.
      return this.holding(new Set([hold]), hold.permits === 2 ? { kind: 'sleep', ms: 5 } : step.body, around);
    };
    const mode = hold.permits === 1 ? 'write' : 'read';
    if (hold.of === 'keys') return within(lock(hold.keys, { ...limits, timeoutMs, provider, mode }), body);
    if (hold.of === 'limit') return limitOf(hold.permits, 'a', provider)(body, { timeoutMs });

    // An object isn't re-entrant, and a cycle through one is seen only if some holder is in a transaction.
    const isInside = around.holders.some(
      ({ holds, hasEnded, isTransaction }) =>
        !hasEnded && !isTransaction && [...holds].some(({ of }) => of === hold.of),
    );
    if (isInside) return this.take(step.body, around);
    if (!transaction && hold.of !== this.outside)
      return this.take({ kind: 'transaction', propagation: 'join', body: step }, around);
    const object = this.objects[hold.of];
    return within(
      object instanceof ReadWriteLock ? object[mode]({ timeoutMs }) : object.hold({ timeoutMs }),
      body,
    );
  }

  private checkRivals({ keys, permits }: Hold, around: Surroundings) {
    const rivals = [...this.holders]
      .filter((holder) => !around.holders.includes(holder) && !holder.signal?.aborted)
      .flatMap(({ holds }) => [...holds])
      .filter((other) => other.keys.some((key) => keys.includes(key)));
    if (rivals.length >= permits || rivals.some((other) => other.permits === 1))
      this.overlaps.push(keys.join());
  }

  private async holding(holds: Set<Hold>, body: Step, around: Surroundings, isTransaction = false) {
    const holder: Holder = { holds, signal: currentSignal(), isTransaction };
    if (!isTransaction) holder.transaction = around.transaction;
    this.holders.add(holder);
    try {
      const transaction = isTransaction ? holder : around.transaction;
      await this.take(body, { ...around, holders: [...around.holders, holder], transaction });
    } finally {
      holder.hasEnded = true;
      // A transaction's holds must last for the 3 ms that its COMMIT or ROLLBACK takes.
      if (isTransaction) setTimeout(() => this.holders.delete(holder), 2);
      else this.holders.delete(holder);
    }
  }
}

function keep(hold: Hold, transaction: Holder | undefined) {
  if (!transaction?.hasEnded) transaction?.holds.add(hold);
}

/** A provider object of its own has a queue of its own, as another process does. */
const connect = (server: MemoryLocks): LockProvider => ({
  tryAcquire: server.tryAcquire.bind(server),
  acquire: server.acquire.bind(server),
  tryAcquireShared: server.tryAcquireShared.bind(server),
  acquireShared: server.acquireShared.bind(server),
});

test.each([
  { holds: 'locks on keys', processes: 0, isSafe: false },
  { holds: 'readers and writers', processes: 0, isSafe: false },
  { holds: 'objects', processes: 0, isSafe: false },
  { holds: 'every kind', processes: 0, isSafe: false },
  { holds: 'every kind', processes: 1, isSafe: false },
  { holds: 'objects', processes: 0, isSafe: true },
  { holds: 'every kind', processes: 0, isSafe: true },
  { holds: 'readers and writers', processes: 2, isSafe: true },
] as const)(
  'no lost update, no hang, no false deadlock, nothing left held: $holds, $processes providers, free of cycles: $isSafe',
  async ({ holds, processes, isSafe }) => {
    // Work that outlives its transaction is logged.
    jest.spyOn(console, 'error').mockImplementation();
    const seen = new Set<string>();
    const programs = fc.array((isSafe ? safeProgram : anyProgram)(HOLDS[holds]), {
      minLength: 2,
      maxLength: 4,
    });
    const property = fc.asyncProperty(programs, async (roots) => {
      const [run, server] = [new Run(holds === 'objects' ? 'Mutex' : undefined), new MemoryLocks()];
      const providers = processes ? Array.from({ length: processes }, () => connect(server)) : [undefined];
      roots.forEach((root, index) => {
        run.take(root, { provider: providers[index % providers.length], holders: [] }).catch(() => undefined);
      });
      for (await flush(); jest.getTimerCount() > 0; await flush()) jest.advanceTimersToNextTimer();

      expect([...run.unsettled]).toEqual([]);
      expect(run.overlaps).toEqual([]);
      expect(
        [...run.errors].filter((name) => ['a stall', 'TypeError', isSafe && 'DeadlockError'].includes(name)),
      ).toEqual([]);
      expect(snapshot().locks).toEqual([]);
      // This throws for a key that is still held.
      for (const key of ['a', 'b']) server.occupy(key);
      const { objects } = run;
      const holdAll = [objects.Mutex, objects.Semaphore].map((object) => object.hold({ ifBusy: 'throw' }));
      await within([...holdAll, objects.ReadWriteLock.write({ ifBusy: 'throw' })], () => undefined);
      for (const name of run.errors) seen.add(name);
    });
    await fc.assert(property, { seed: 1207, numRuns: sized(40, 1200), endOnFailure: true });

    const expected = ['Error', 'LockTimeoutError', ...(isSafe ? [] : ['DeadlockError'])];
    expect([...seen]).toEqual(
      expect.arrayContaining(holds === 'objects' ? expected : [...expected, 'LockLostError']),
    );
  },
);
