/** Callers that nest runners, variables, locks, deadlines and transactions at random, on a fake clock. */
import { bulkhead } from 'cockatiel';
import {
  ContextVar,
  currentSignal,
  deadline,
  detached,
  fromCallback,
  lock,
  within,
  type Context,
} from 'context-decorators';
import { Transactions, type Driver } from 'context-decorators/transactions';
import fc from 'fast-check';
import { sized } from '../support/size.js';
import { unhandledRejectionsOf } from '../support/unhandled-rejections.js';

const RUNNERS = ['queued', 'repeated', 'racing', 'background', 'never run'] as const;
const KINDS = [
  ...RUNNERS,
  'queued',
  'variable',
  'lock',
  'lock',
  'deadline',
  'transaction',
  'transaction',
] as const;
type Kind = (typeof KINDS)[number];

// Each transaction logs its first late statement, and these schedules make many.
beforeAll(() => jest.spyOn(console, 'error').mockImplementation());

const layers = fc.array(fc.record({ kind: fc.constantFrom(...KINDS), ms: fc.integer({ min: 1, max: 30 }) }), {
  minLength: 1,
  maxLength: 5,
});
const callers = fc.array(
  fc.record({ layers, startMs: fc.nat(10), workMs: fc.integer({ min: 1, max: 20 }), failures: fc.nat(2) }),
  { minLength: 2, maxLength: 6 },
);
type Plan = (typeof callers extends fc.Arbitrary<infer Plans> ? Plans : never)[number];

interface Handle {
  /** The callers that have written through it. */
  writers: number[];
  write(caller: number): Promise<unknown>;
}

const after = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));
const failureOf = (caller: number) => Object.assign(new Error('failed'), { caller });

function world() {
  const committed: number[] = [];
  const faults: string[] = [];
  const driver: Driver<Handle | undefined> = {
    handle: undefined,
    async begin(run, { guard }) {
      const writers: number[] = [];
      const write = (caller: number) => guard(async () => writers.push(caller));
      await run({ writers, write }, async () => undefined);
      committed.push(...writers);
    },
  };
  const db = new Transactions(driver);
  const user = new ContextVar<number>('user');
  // One for each depth: a call that queued behind itself would wait for ever.
  const queues = Array.from({ length: 5 }, () => bulkhead(1, 1000));
  const inLock: number[] = [];

  function contextOf(kind: Kind, ms: number, depth: number, caller: number): Context {
    const contexts: Record<Kind, () => Context> = {
      queued: () => fromCallback((body) => queues[depth].execute(body)),
      repeated: () => fromCallback((body) => (body() as Promise<unknown>).catch(() => body())),
      racing: () =>
        fromCallback((body) =>
          Promise.race([body() as Promise<unknown>, after(ms).then(() => Promise.reject(failureOf(caller)))]),
        ),
      background: () => fromCallback(async (body) => void (body() as Promise<unknown>).catch(String)),
      'never run': () => fromCallback(async () => undefined),
      variable: () => user.provide(caller),
      // With a limit, since a cycle through a lock and a queue is seen by neither.
      lock: () => lock('shared', { timeoutMs: 200 }),
      deadline: () => deadline(ms),
      transaction: () => db.transaction({ propagation: 'savepoint' }),
    };
    return contexts[kind]();
  }

  async function call({ layers, startMs, workMs, failures }: Plan, caller: number) {
    const has = (kind: Kind) => layers.some((layer) => layer.kind === kind);
    const check = (isRight: boolean, fault: string) => isRight || faults.push(`caller ${caller}: ${fault}`);

    async function body() {
      check(user.peek() === (has('variable') ? caller : undefined), "saw another's variable");
      const handle = db.current();
      check(!handle === !has('transaction'), "is in another's transaction, or outside its own");
      check(handle?.writers.every((writer) => writer === caller) ?? true, 'shares a transaction');
      if (has('lock')) {
        check(
          inLock.every((holder) => holder === caller),
          'is in the lock beside another',
        );
        inLock.push(caller);
      }
      await after(workMs);
      if (has('lock')) inLock.splice(inLock.indexOf(caller), 1);

      const reason = currentSignal()?.reason as { caller?: number; code?: string } | undefined;
      const isOwnDeadline = reason?.code === 'ERR_DEADLINE' && has('deadline');
      check(!reason || isOwnDeadline || (reason.caller ?? caller) === caller, "got another's abort");
      check(reason?.code !== 'ERR_DEADLINE' || isOwnDeadline, "got another's deadline");
      if (failures-- > 0) throw failureOf(caller);
      await handle?.write(caller);
      return 'done';
    }

    await after(startMs);
    const contexts = layers.map(
      ({ kind, ms }, depth) =>
        () =>
          contextOf(kind, ms, depth, caller),
    );
    const result = await within(contexts, body).catch(() => 'failed');
    if (result === 'done' && has('transaction')) check(committed.includes(caller), 'returned uncommitted');
    return result;
  }

  return { call, committed, faults };
}

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

test('each body has its own scope, the lock has one holder, and a call returns only if it committed', async () => {
  const seen = new Set<unknown>();
  const property = fc.asyncProperty(callers, async (plans) => {
    const { call, committed, faults } = world();
    let results: unknown[] = [];
    const unhandled = await unhandledRejectionsOf(async () => {
      void Promise.all(plans.map(call)).then((all) => (results = all));
      await jest.runAllTimersAsync();
    });

    expect({ faults, unhandled, ended: results.length }).toEqual({
      faults: [],
      unhandled: [],
      ended: plans.length,
    });
    expect(committed.filter((caller) => results[caller] === 'failed')).toEqual([]);
    expect(committed).toHaveLength(new Set(committed).size);
    await detached(() => within(lock('shared', { ifBusy: 'throw' }), () => undefined));
    for (const result of results) seen.add(result);
  });
  await fc.assert(property, { seed: 9, numRuns: sized(400, 10_000) });
  expect(seen).toEqual(new Set(['done', 'failed', undefined]));
});
