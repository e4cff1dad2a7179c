/** Random programs of locks, transactions and savepoints, which nest, run in parallel, fail and time out. */
import { currentSignal, lock, within, type LockProvider } from 'context-decorators';
import fc from 'fast-check';
import { tableOf } from '../../src/locking/holds.js';
import { flush } from '../support/gate.js';
import { sized } from '../support/size.js';
import { FakeDatabase } from './fake-database.js';
import { QueueingServer } from './queueing-server.js';
import { useFakeClockAndCheckForLeaks } from './scene.js';

useFakeClockAndCheckForLeaks();

type Propagation = 'join' | 'savepoint' | 'new' | 'suspend';
interface Limits {
  timeoutMs: number | undefined;
  minHoldMs: number | undefined;
  maxHoldMs: number | undefined;
}
type Step =
  | { kind: 'sleep'; ms: number }
  | { kind: 'statement' | 'fail' }
  | { kind: 'lock'; keys: string[]; limits: Limits; body: Step }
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
const KEYS = [['a'], ['b'], ['a', 'b']];

function steps(
  keys: string[][],
  propagations: Propagation[],
  groups: ('in turn' | 'in parallel')[],
  depth = 5,
) {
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
      { weight: 3, arbitrary: fc.record({ kind: kind('lock'), keys: kind(...keys), limits, body }) },
      {
        weight: 3,
        arbitrary: fc.record({ kind: kind('transaction'), propagation: kind(...propagations), body }),
      },
      { weight: 3, arbitrary: group },
    );
  }
  return body;
}

const anyProgram = steps(
  KEYS,
  ['join', 'savepoint', 'savepoint', 'new', 'suspend'],
  ['in turn', 'in parallel'],
);
/** It always asks for the same keys, and has no savepoint beside parallel work, so it can be in no cycle. */
const safeProgram = fc.oneof(
  ...KEYS.flatMap((keys) => [
    steps([keys], ['join'], ['in turn', 'in parallel']),
    steps([keys], ['join', 'savepoint', 'new'], ['in turn']),
  ]),
);

/** A body or a transaction, which has its keys until it ends or its signal aborts. */
interface Holder {
  keys: Set<string>;
  signal: AbortSignal | undefined;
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
  private readonly holders = new Set<Holder>();

  constructor() {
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
        return this.database.db.current().query();
      case 'fail':
        throw new Error('body');
      case 'in turn':
        for (const each of step.steps) await this.take(each, around);
        return;
      // A failure leaves the other branches running, through the rollback and beyond.
      case 'in parallel':
        return Promise.all(step.steps.map((each) => this.take(each, around)));
      case 'lock': {
        const { timeoutMs = Infinity, ...others } = step.limits;
        return within(lock(step.keys, { provider: around.provider, timeoutMs, ...others }), () => {
          for (const holder of this.holders) {
            const isRival = !around.holders.includes(holder) && !holder.signal?.aborted;
            if (isRival) this.overlaps.push(...step.keys.filter((key) => holder.keys.has(key)));
          }
          for (const key of step.keys) around.transaction?.keys.add(key);
          return this.holding(new Set(step.keys), step.body, around);
        });
      }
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

  private async holding(keys: Set<string>, body: Step, around: Surroundings, isTransaction = false) {
    const holder = { keys, signal: currentSignal() };
    const transaction = isTransaction ? holder : around.transaction;
    this.holders.add(holder);
    try {
      await this.take(body, { ...around, holders: [...around.holders, holder], transaction });
    } finally {
      this.holders.delete(holder);
    }
  }
}

test.each([
  { processes: 0, isSafe: false },
  { processes: 0, isSafe: true },
  { processes: 1, isSafe: false },
  { processes: 2, isSafe: true },
])(
  'no hang, no false deadlock, never two holders, nothing left held: $processes providers, free of cycles: $isSafe',
  async ({ processes, isSafe }) => {
    const seen = new Set<string>();
    const programs = fc.array(isSafe ? safeProgram : anyProgram, { minLength: 2, maxLength: 4 });
    const property = fc.asyncProperty(programs, async (roots) => {
      const [run, server] = [new Run(), new QueueingServer()];
      const providers = processes ? Array.from({ length: processes }, () => server.connect('')) : [undefined];
      tableOf(undefined).clear();
      roots.forEach((root, index) => {
        run.take(root, { provider: providers[index % providers.length], holders: [] }).catch(() => undefined);
      });
      for (await flush(); jest.getTimerCount() > 0; await flush()) jest.advanceTimersToNextTimer();

      expect([...run.unsettled]).toEqual([]);
      expect(run.overlaps).toEqual([]);
      expect(
        [...run.errors].filter((name) => ['a stall', 'TypeError', isSafe && 'DeadlockError'].includes(name)),
      ).toEqual([]);
      expect([
        ...providers.flatMap((provider) => [...tableOf(provider).keys()]),
        ...server.taken.keys(),
      ]).toEqual([]);
      for (const name of run.errors) seen.add(name);
    });
    await fc.assert(property, { seed: 1207, numRuns: sized(80, 1200) });

    const expected = ['Error', 'LockTimeoutError', 'LockLostError', ...(isSafe ? [] : ['DeadlockError'])];
    expect([...seen]).toEqual(expect.arrayContaining(expected));
  },
);
